"""Certified fair policies for teams that share a Markov decision process."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from teamrl.errors import InputError, Notice

if TYPE_CHECKING:
    from teamrl import constraints, distributed, envs, saddle, utilities, welfare
    from teamrl.api import solve
    from teamrl.model import TeamMDP
    from teamrl.policies import evaluate, recover_policy
    from teamrl.result import Result
    from teamrl.runs import load_run
    from teamrl.status import Status

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "Notice",
    "Result",
    "Status",
    "TeamMDP",
    "constraints",
    "distributed",
    "envs",
    "evaluate",
    "load_run",
    "recover_policy",
    "saddle",
    "solve",
    "utilities",
    "welfare",
]

# Names load on first use, so that `teamrl --help` does not wait for torch.
_HOMES = {
    "Result": "result",
    "Status": "status",
    "TeamMDP": "model",
    "evaluate": "policies",
    "load_run": "runs",
    "recover_policy": "policies",
    "solve": "api",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"teamrl.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"teamrl.{name}")
    raise AttributeError(f"module 'teamrl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
