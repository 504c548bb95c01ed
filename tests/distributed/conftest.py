import pytest

from tests.cli.harness import in_an_empty_folder, no_pictures  # noqa: F401
from tests.distributed.pool import Pool


@pytest.fixture(scope="session")
def pools():
    """Pools by their number of ranks. One whose ranks may be out of step is started again."""
    running = {}
    yield running
    for pool in running.values():
        pool.__exit__()


@pytest.fixture
def launch(pools, request):
    def pool_of(count):
        if count not in pools:
            pools[count] = Pool(count)
        return pools[count]

    failed = request.session.testsfailed
    yield pool_of
    while request.session.testsfailed > failed and pools:
        pools.popitem()[1].__exit__()
