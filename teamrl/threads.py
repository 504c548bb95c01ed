"""Leave the cores to torch."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _pools() -> ThreadpoolController:
    pools = ThreadpoolController().select(user_api="blas")
    paths = [pool["filepath"] for pool in pools.info()]
    return pools.select(filepath=[path for path in paths if "libscipy_openblas" in path])


def quiet_numpy() -> AbstractContextManager[Any]:
    """One thread for NumPy's and SciPy's BLAS, whose idle threads would spin against torch's."""
    return _pools().limit(limits=1)
