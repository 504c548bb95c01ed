"""Teams as processes, on torch.distributed. docs/distributed.md describes it."""

from teamrl.core.errors import RankError
from teamrl.distributed.group import join
from teamrl.distributed.shard import Shard
from teamrl.distributed.sources import make, split

__all__ = ["RankError", "Shard", "join", "make", "split"]
