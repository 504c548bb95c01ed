"""A run in progress as named arrays, which need no pickle. A `Store` keeps them.

The names of the arrays and of the notes are part of the checkpoint format.
"""

import json
from dataclasses import astuple, dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch

from teamrl.core.status import Status
from teamrl.core.tensor_mdp import TensorMDP
from teamrl.solvers.base import State, part, tagged
from teamrl.solvers.certificate import StageResult
from teamrl.solvers.evaluation import EvaluatedPolicy
from teamrl.solvers.objective import Prices
from teamrl.solvers.result import Record

Arrays = dict[str, np.ndarray]


@runtime_checkable
class Store(Protocol):
    def load(self) -> Arrays | None:
        """What was last saved, or None to start afresh."""

    def due(self) -> bool:
        """Whether to save after this iteration."""

    def save(self, arrays: Arrays) -> None: ...


@dataclass(frozen=True)
class Snapshot:
    iterations: int
    seconds: float
    history: list[Record]
    stages: list[StageResult]  # those that are finished
    best: EvaluatedPolicy
    upper: float
    prices: Prices
    stepper: State


def pack(snapshot: Snapshot) -> Arrays:
    best = snapshot.best
    vectors = {"pair.policy": best.policy, "state.visits": best.visits}
    state = tagged("best", vectors) | tagged("stepper", snapshot.stepper)
    notes = {
        "iterations": snapshot.iterations,
        "seconds": snapshot.seconds,
        "history": [astuple(record) for record in snapshot.history],
        "verdicts": [astuple(stage) for stage in snapshot.stages],
        "values": best.outcomes,
        "error": best.error,
        "upper": snapshot.upper,
        "prices": astuple(snapshot.prices),
        "tensors": [key for key, value in state.items() if torch.is_tensor(value)],
        "plain": {key: value for key, value in state.items() if _is_plain(value)},
    }
    text = json.dumps(notes, default=lambda array: array.tolist())
    arrays = {"notes": np.frombuffer(text.encode(), np.uint8).copy()}
    for key, value in state.items():
        if not _is_plain(value):
            arrays[key] = value.cpu().numpy().copy() if torch.is_tensor(value) else value.copy()
    return arrays


def unpack(arrays: Arrays, model: TensorMDP) -> Snapshot:
    notes = json.loads(arrays["notes"].tobytes())
    state: State = dict(arrays) | notes["plain"]
    for key in arrays.keys() & notes["tensors"]:
        state[key] = torch.tensor(arrays[key], device=model.device)
    best = part("best", state)
    return Snapshot(
        notes["iterations"],
        notes["seconds"],
        [Record(*row) for row in notes["history"]],
        [
            StageResult(Status(status), message, np.array(values), upper, _prices(prices))
            for status, message, values, upper, prices in notes["verdicts"]
        ],
        EvaluatedPolicy(
            best["pair.policy"], best["state.visits"], np.array(notes["values"]), notes["error"]
        ),
        notes["upper"],
        _prices(notes["prices"]),
        # A store may leave the solver's vectors out, and the solver then starts from the best.
        part("stepper", state) if arrays.keys() >= set(notes["tensors"]) else {},
    )


def _is_plain(value: Any) -> bool:
    return not (torch.is_tensor(value) or isinstance(value, np.ndarray))


def _prices(parts: list[Any]) -> Prices:
    weights, offset, shares, shadow = parts
    return Prices(np.array(weights), offset, np.array(shares), np.array(shadow))
