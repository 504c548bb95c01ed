"""Modules that held a public name in a release, and have moved. Their old paths still import."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "teamrl.api": "teamrl.solvers.solve",
    "teamrl.checkpoint": "teamrl.solvers.snapshot",
    "teamrl.errors": "teamrl.core.errors",
    "teamrl.model": "teamrl.core.model",
    "teamrl.policies": "teamrl.solvers.policies",
    "teamrl.result": "teamrl.solvers.result",
    "teamrl.status": "teamrl.core.status",
    "teamrl.envs.archive": "teamrl.envs.formats.archive",
    "teamrl.envs.blocks": "teamrl.envs.generators.blocks",
    "teamrl.envs.builtin": "teamrl.envs.generators.builtin",
    "teamrl.envs.games": "teamrl.envs.simulators.games",
    "teamrl.envs.networks": "teamrl.envs.building.networks",
    "teamrl.envs.shards": "teamrl.envs.formats.shards",
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        # An import gives whatever `sys.modules` holds at its end, so both paths give one module.
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def install() -> None:
    sys.meta_path.append(_Finder())


def submodule(package: str, name: str) -> ModuleType:
    """For a package's `__getattr__`: `teamrl.model` could be used with no import of its own."""
    if f"{package}.{name}" not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return import_module(f"{package}.{name}")
