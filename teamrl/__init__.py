"""Certified fair policies for teams that share a Markov decision process."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from teamrl import _moved
from teamrl.core.errors import InputError, Notice

if TYPE_CHECKING:
    from teamrl import constraints, distributed, envs, saddle, utilities, welfare
    from teamrl.core.model import TeamMDP
    from teamrl.core.status import Status
    from teamrl.learning.learn import learn
    from teamrl.runs import load_run
    from teamrl.solvers.policies import evaluate, recover_policy
    from teamrl.solvers.result import Result
    from teamrl.solvers.solve import solve
    from teamrl.studies.compare import compare
    from teamrl.studies.frontier import beta_frontier
    from teamrl.studies.pareto.front import pareto_front

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "Notice",
    "Result",
    "Status",
    "TeamMDP",
    "beta_frontier",
    "compare",
    "constraints",
    "distributed",
    "envs",
    "evaluate",
    "learn",
    "load_run",
    "pareto_front",
    "recover_policy",
    "saddle",
    "solve",
    "utilities",
    "welfare",
]

# Names load on first use, so that `teamrl --help` does not wait for torch.
_HOMES = {
    "Result": "solvers.result",
    "Status": "core.status",
    "TeamMDP": "core.model",
    "beta_frontier": "studies.frontier",
    "compare": "studies.compare",
    "evaluate": "solvers.policies",
    "learn": "learning.learn",
    "load_run": "runs",
    "pareto_front": "studies.pareto.front",
    "recover_policy": "solvers.policies",
    "solve": "solvers.solve",
}

_moved.install()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"teamrl.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"teamrl.{name}")
    return _moved.submodule(__name__, name)


def __dir__() -> list[str]:
    return sorted(__all__)
