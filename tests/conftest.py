import sys

import pytest

pytest.register_assert_rewrite("tests.oracle")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    """Loading a user's file puts its folder on the path, where later tests must not find it.

    numba would take the example coverage.py for the package of that name.
    """
    before = list(sys.path)
    try:
        return (yield)
    finally:
        sys.path[:] = before
