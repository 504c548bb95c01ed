"""The run folder, the checkpoint file and the simulation, when ranks share the model."""
