"""The user's own Python, named as `file.py:function`. Nothing else in teamrl runs a file."""

import functools
import inspect
import sys
import traceback
import types
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from teamrl.config.schema import FROM_PYTHON
from teamrl.core.errors import InputError, unknown
from teamrl.core.parameters import truth


def source_file(name: str) -> Path:
    return Path(name.rpartition(":")[0])


@contextmanager
def blame(names: Iterable[str]) -> Iterator[None]:
    """Report an exception that passes through these functions' files as bad input, by line."""
    files = {str(source_file(name)) for name in names}
    try:
        yield
    except (Exception, SystemExit) as error:
        cause: BaseException | None = error
        while cause is not None:
            frames = [f for f in traceback.extract_tb(cause.__traceback__) if f.filename in files]
            if frames:
                raise InputError(
                    f"{frames[-1].filename}, line {frames[-1].lineno}: "
                    f"{type(cause).__name__}: {cause}"
                ) from None
            cause = cause.__cause__
        raise


class Loader:
    """Runs each file once, however many functions are taken from it."""

    def __init__(self) -> None:
        self._modules: dict[Path, types.ModuleType] = {}

    def function(self, name: str, parameters: dict[str, Any], supplied: int = 2) -> Any:
        """The function with `parameters` bound, or for a class an instance made with them."""
        path, wanted = source_file(name), name.rpartition(":")[2]
        if name.startswith(FROM_PYTHON):
            raise InputError(
                f"{wanted} was given in Python, and only its name was saved. Put it in a file, and "
                f"name it as file.py:{wanted}."
            )
        with blame([name]):
            if path not in self._modules:
                self._modules[path] = _run(path)
            module = self._modules[path]
            found = getattr(module, wanted, None)
            if not callable(found):
                home = module.__name__
                own = [k for k, v in vars(module).items() if getattr(v, "__module__", "") == home]
                if not own:
                    raise InputError(f"{path} defines no function {wanted!r}, nor any other.")
                raise InputError(f"{path}: {unknown('function', wanted, own)}")
            if inspect.isclass(found):
                return found(**arguments(wanted, found, parameters))
        if not (checked := arguments(wanted, found, parameters, supplied)):
            return found
        bound = functools.partial(found, **checked)
        vars(bound)["__name__"] = wanted
        return bound


def _run(path: Path) -> types.ModuleType:
    try:
        compiled = compile(path.read_bytes(), str(path), "exec")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (SyntaxError, ValueError) as error:
        line = f", line {error.lineno}" if isinstance(error, SyntaxError) and error.lineno else ""
        raise InputError(f"{path}{line}: not valid Python ({error.args[0]}).") from None
    module = types.ModuleType(f"teamrl_user_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # last, so that its neighbours hide no library
    exec(compiled, vars(module))
    return module


def arguments(
    title: str, function: Callable[..., Any], given: dict[str, Any], supplied: int = 0
) -> dict[str, Any]:
    """`given`, checked against a function whose first `supplied` arguments come from teamrl."""
    try:
        listed = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # a compiled function need not have a signature
        return given
    named = {
        entry.name: entry
        for entry in listed[supplied:]
        if entry.kind not in (entry.VAR_POSITIONAL, entry.VAR_KEYWORD)
        and not (supplied and entry.name == "team")
    }
    if all(entry.kind != entry.VAR_KEYWORD for entry in listed):
        for key in given:
            if not named:
                raise InputError(f"{title} takes no parameters, but {key} is given.")
            if key not in named:
                raise unknown(f"parameter of {title}:", key, named)
    checked = dict(given)
    for key, entry in named.items():
        if key not in given and entry.default is entry.empty:
            raise InputError(
                f"{title} needs the parameter {key}. Give it beside the name in the config, or "
                f"with --set: welfare.{key}=... for a welfare, utility.{key}=... for a utility."
            )
        switch = isinstance(entry.default, bool) or entry.annotation in (bool, "bool")
        if switch and isinstance(value := given.get(key), str):
            checked[key] = truth(value, f"{key} of {title}")
    return checked
