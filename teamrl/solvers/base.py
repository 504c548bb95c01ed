"""What the driver asks of a solver. A solver only steps; the driver owns the loop and the proof."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from teamrl.solvers.certificate import Certificate, Proposal
from teamrl.solvers.objective import Prices

# Saved state. A name that starts with "state." or "pair." holds a state or a pair vector, which
# can be split over ranks; any other holds something small that all ranks share.
State = dict[str, Any]


class Stalled(Exception):
    """Raised by `step` when more steps would not help."""


class Diverged(Exception):
    """Raised by `step` when the iterates blow up. The message suggests a cure."""


class Stepper(Protocol):
    """A solver at work on one objective."""

    def step(self) -> bool:
        """One iteration. Returns whether a check of the certificate is now worth its cost."""

    def propose(self) -> Proposal:
        """The present iterate, for the certificate. Called only after a step."""

    def save(self) -> State: ...

    def restore(self, state: State) -> None: ...


@dataclass(frozen=True)
class Start:
    """`certificate` holds the problem, the objective, the tolerance and the policy to start from.

    That policy is `warm` if the user gave it. A run is `watched` by a progress bar or a callback.
    """

    certificate: Certificate
    prices: Prices
    warm: bool = False
    watched: bool = False


@runtime_checkable
class Solver(Protocol):
    """A frozen set of parameters."""

    @property
    def name(self) -> str: ...

    @property
    def default_iterations(self) -> int:
        """The limit for each stage of a run, if the user sets none."""

    def accept(self, welfare: Any, constraints: Any) -> None:
        """Raise InputError, naming it, for a welfare or a constraint that it cannot handle."""

    def start(self, start: Start) -> Stepper: ...


def tagged(tag: str, state: State) -> State:
    """`state` with a part's name at the end of its keys, where it leaves the axis in front."""
    return {f"{key}@{tag}": value for key, value in state.items()}


def part(tag: str, state: State) -> State:
    """The inverse of `tagged`."""
    tail = f"@{tag}"
    return {key.removesuffix(tail): value for key, value in state.items() if key.endswith(tail)}
