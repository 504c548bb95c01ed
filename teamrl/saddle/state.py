"""What a run remembers between steps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Protocol, Self, runtime_checkable

import torch
from torch import Tensor

from teamrl.saddle.problem import Problem
from teamrl.saddle.scaling import diagonal_scaling


@dataclass
class State:
    """Plain tensors and numbers. Vectors are laid out like z; `Problem.split` takes them apart."""

    point: Tensor
    """The last iterate."""
    anchor: Tensor
    """Where the present average began: the start, or the last restart."""
    drift: Tensor
    """The weighted sum of the averaged iterates less the anchor, which loses no digits."""
    scale: Tensor
    """The diagonal scaling."""
    weights: Tensor
    """One factor on the scaling for each group of z."""
    scaled: bool = False
    """Whether the scaling is the one under which ‖A‖ and ‖B‖ are at most 1, or all ones."""
    step: float = 1.0
    """The proximal matrix is weights·scale/step."""
    mass: float = 0.0
    iteration: int = 0
    restarted_at: int = 0
    anchor_residual: float = math.inf
    last_residual: float = math.inf
    # The steepest secants seen: of ∇ₓΨ in x, of ∇ᵧΦ in x and of ∇ᵧΦ in y. ADMM only.
    lipschitz_xx: float = 0.0
    lipschitz_xy: float = 0.0
    lipschitz_yy: float = 0.0
    supergradient_bound: float = 0.0
    cache: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    """What can be computed again from the rest. It is cleared when the weights change."""
    constants: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    """The like, for what follows from the scaling alone."""

    @classmethod
    def at(cls, problem: Problem, point: Tensor, scaled: bool) -> Self:
        """The state before the first step from `point`."""
        scale = diagonal_scaling(problem) if scaled else torch.ones_like(problem.start)
        return cls(point, point, torch.zeros_like(point), scale, point.new_ones(4), scaled)

    @property
    def average(self) -> Tensor:
        """The paper's output: the mean of the iterates since the anchor."""
        return self.anchor + self.drift / self.mass if self.mass else self.point

    def advance(self, point: Tensor, averaged: Tensor, weight: float = 1.0) -> None:
        """Record an iteration's new point, and what it adds to the average."""
        self.point = point
        self.drift = torch.add(self.drift, averaged - self.anchor, alpha=weight)
        self.mass += weight
        self.iteration += 1

    def metric(self, problem: Problem) -> Tensor:
        """weights·scale, entry by entry."""
        if "metric" not in self.cache:
            groups = zip(problem.split(self.scale), self.weights, strict=True)
            self.cache["metric"] = torch.cat([scale * weight for scale, weight in groups], -1)
        return self.cache["metric"]

    def save(self) -> dict[str, Any]:
        """Everything that `State.load` needs to go on exactly as this run would."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.compare}

    @classmethod
    def load(cls, saved: Mapping[str, Any]) -> Self:
        """The inverse of `save`."""
        return cls(**saved)


@runtime_checkable
class Method(Protocol):
    """A frozen set of parameters that knows how to step."""

    @property
    def name(self) -> str: ...

    @property
    def restarts(self) -> bool: ...

    @property
    def advice(self) -> str:
        """What to try after a run has diverged."""

    def init(
        self, problem: Problem, start: Tensor | None = None, distances: Tensor | None = None
    ) -> State:
        """The state at `start`. `distances` guesses how far each entry of z has to move."""

    def step(self, problem: Problem, state: State) -> None:
        """Take one iteration, in `state`."""
