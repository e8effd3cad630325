"""A digest of the code that a kernel would run.

It reads the functions and constants that are loaded in this process, and not their files, which may have been edited
since. It covers the kernel's module and every module of ours that this one draws on.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PACKAGE = __name__.partition(".")[0]
_SCALARS = (bool, int, float, complex, str, bytes, type(None), type(...), range, np.generic)
# Where decorators keep the function that they wrap: functools and jit, JAX's derivative rules, and methods.
_WRAPPED = ("__wrapped__", "fun", "jvp", "fwd", "bwd", "fget", "func", "__func__")
_DEEPEST = 8  # of wrappers and closures, which can be circular


def fingerprint(functions: list[Callable[..., Any]], modules: list[ModuleType]) -> bytes:
    digest = hashlib.sha256(b"".join(_describe(tuple(functions))))
    for module in modules:
        for name, value in sorted(vars(module).items()):
            is_working_state = isinstance(value, dict | list | set | bool) and not name.isupper()
            if not (name.startswith("__") or is_working_state or _is_defined_in_other(value, module)):
                digest.update(b"".join([name.encode(), *_describe(value)]))
    return digest.digest()


def modules_behind(functions: list[Callable[..., Any]]) -> list[ModuleType]:
    names, waiting = set(), list(map(_home, functions))
    while waiting:
        if (name := waiting.pop()).partition(".")[0] == _PACKAGE and name not in names:
            names.add(name)
            waiting += set(map(_home, vars(sys.modules[name]).values()))
    return [sys.modules[name] for name in sorted(names)]


def _home(value: Any) -> str:
    return value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))


def _is_defined_in_other(value: Any, module: ModuleType) -> bool:
    """Such a class is described with its own module, or belongs to a library."""
    return isinstance(value, type) and _home(value) != module.__name__


def _describe(value: Any, depth: int = 0) -> Iterator[bytes]:
    if isinstance(value, _SCALARS):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield repr(value.shape).encode() + value.tobytes()
    elif isinstance(value, CodeType):
        yield _describe_code(value)
    elif isinstance(value, frozenset | set):
        yield from sorted(b"".join(_describe(item, depth)) for item in value)
    elif depth < _DEEPEST:
        yield b"("
        for part in _parts(value):
            yield from _describe(part, depth + (not isinstance(value, tuple)))
        yield b")"


@cache
def _describe_code(code: CodeType) -> bytes:
    """Code cannot change, unlike the constants that it names, so each piece is read once."""
    return b"".join(_describe((code.co_code, code.co_names, code.co_consts)))


def _parts(value: Any) -> list[Any]:
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, FunctionType):
        if _home(value).startswith(("jax.", "numpy")):
            return [value.__qualname__]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, type):
        members = sorted(vars(value).items()) if _home(value).startswith(_PACKAGE) else []
        return [(name, member) for name, member in members if name == "__init__" or not name.startswith("__")]
    if isinstance(value, ModuleType):
        return [value.__name__]
    return [inner for name in _WRAPPED if callable(inner := getattr(value, name, None))]
