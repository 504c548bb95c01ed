"""Policy iteration, for linear utilities under weights that are known in advance."""

import math

import torch

from teamrl.core.chain import EXACT, Chain
from teamrl.solvers.base import Stalled, Start, State
from teamrl.solvers.certificate import GAP_FLOOR, Proposal, evaluate

PATIENCE = 40  # on a long corridor a reward's news travels one state an iteration


class Planning:
    """Works on deterministic policies, whose chains are just rows of P."""

    def __init__(self, start: Start) -> None:
        self._certificate, self._prices = start.certificate, start.prices
        self._problem = problem = start.certificate.problem
        space, first = problem.space, start.certificate.best
        self._tangent = problem.tangent(torch.zeros_like(space.rewards))
        self._price = problem.price(self._tangent, start.prices.weights)
        self._size = space.largest(self._price) or 1.0
        self._values, self._steps = torch.zeros_like(space.initial), 0
        if start.warm:
            rewards = space.pairs.sum(self._price * first.policy)
            self._values = Chain(space, first.policy).values(rewards, None, 1e-8)
        self._look_ahead()

    def step(self) -> bool:
        if self._steps >= PATIENCE:
            raise Stalled
        self._steps += 1
        space = self._problem.space
        # Solving far beyond what the next improvement will change would be wasted.
        accuracy = min(max(0.02 * self._mean_rise / self._size, EXACT), 0.01)
        self._values = self._chain.values(self._price[self._choice], self._values, accuracy)
        self._look_ahead()
        value = abs(space.dot(space.initial, self._values))
        scale = max(value, GAP_FLOOR * self._problem.size)
        return (
            self._spread * space.horizon <= 3 * self._certificate.tol * scale
            or self._steps % 8 == 0
        )

    def propose(self) -> Proposal:
        policy = torch.zeros_like(self._price).index_fill_(0, self._choice, 1)
        outcome = evaluate(self._problem, policy, chain=self._chain)
        return Proposal(outcome, self._prices, self._tangent, self._values)

    def save(self) -> State:
        return {"state.values": self._values, "steps": self._steps}

    def restore(self, state: State) -> None:
        self._values, self._steps = state["state.values"], state["steps"]
        self._look_ahead()

    def _look_ahead(self) -> None:
        space = self._problem.space
        q = space.ahead(self._price, self._values)
        choice = space.pairs.argmax(q)
        rise = q[choice] - self._values
        self._spread = space.largest(rise)
        states = space.total(space.tensor(space.n_states)).item()
        self._mean_rise = math.sqrt(space.dot(rise, rise) / states)
        self._choice, self._chain = choice, Chain(space, choice)
        self._values = self._values + rise
