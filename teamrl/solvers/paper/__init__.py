"""The paper's five methods, from `teamrl.saddle`, as solvers of the team problem."""
