"""A shard on a device, without the states that no policy reaches."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
import torch

from teamrl.core.linalg.sparse import tensor
from teamrl.core.parts import Outline, part_of
from teamrl.core.tensor_mdp import Space, _device

if TYPE_CHECKING:
    from teamrl.distributed.shard import Shard


class ShardSpace(Space):
    def __init__(self, shard: "Shard", device: Any) -> None:
        with shard.ranks.agreed():
            device = _own_device(device)
        if all(shard.ranks.everyone(bool(shard.reached.all()))):
            super().__init__(shard, device, shard.ranks)
            return
        kept = np.flatnonzero(shard.reached)
        if len(kept):
            rows = part_of(shard, kept)
        else:
            # No vector may be empty. This state is never visited, so where it leads is no matter.
            rows = part_of(shard, kept := np.zeros(1, int))
            actions = np.flatnonzero(shard.available[0])
            loops = (np.ones(len(actions)), (actions, rows.states.repeat(len(actions))))
            rows = replace(rows, transitions=sp.csr_array(loops, rows.transitions.shape))
        smaller = type(shard)(Outline.of(shard), rows)
        smaller.ranks.traffic = shard.ranks.traffic
        super().__init__(smaller, device, smaller.ranks)
        states, actions = np.divmod(self.pair_index, shard.n_actions)
        self.mdp, self.state_index = shard, kept
        self.pair_index = kept[states] * shard.n_actions + actions
        self.reward_size = self.largest(tensor(shard.rewards, self.device)) * self.horizon


def _own_device(name: Any) -> torch.device:
    """Plain "cuda" is the GPU with this rank's number on its host."""
    device = _device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if str(name) == "cuda" else name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device
