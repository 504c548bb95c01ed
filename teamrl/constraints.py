"""What a policy must meet, whatever the welfare."""

from dataclasses import dataclass, field
from typing import Any

from teamrl.core import arrays

__all__ = ["Budget", "Floor"]


@dataclass(frozen=True, eq=False)
class Budget:
    """⟨cost, μ⟩ ≤ limit, for a cost of shape (S, A) or (S,): the expected discounted spending."""

    cost: Any = field(repr=False)
    limit: float
    name: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "cost", arrays.finite(self.cost, "A budget's cost"))
        object.__setattr__(self, "limit", arrays.real(self.limit, "A budget's limit"))


@dataclass(frozen=True)
class Floor:
    """The team with the label `team` has a utility of `at_least`."""

    team: Any
    at_least: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "at_least", arrays.real(self.at_least, "A floor's at_least"))
