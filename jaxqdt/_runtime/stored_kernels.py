"""Traced kernels kept on disk, beside JAX's persistent cache and only when that is on.

JAX looks in its own cache after it has traced and lowered a kernel, which takes longer than most sweeps do. So the
lowered program is kept too, in the format of `jax.export`, under a digest of the code that produced it.
"""

import dataclasses
import hashlib
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jaxlib

from jaxqdt._runtime import devices
from jaxqdt._runtime.compiler import options_for
from jaxqdt._runtime.fingerprint import fingerprint, modules_behind
from jaxqdt.files.atomic import replacing
from jaxqdt.support.progress import stage
from jaxqdt.support.tracing import at_once

MOST_BYTES = 50_000_000  # some thousand kernels; past this, those used longest ago are removed
# A loaded kernel takes up to 400 memory maps, and a process that asks Linux for more than 65,530 of them crashes.
MOST_LOADED = 100
_CHECKSUM_BYTES = 32

_loaded: dict[tuple, Any] = {}  # the most recently used comes last
_locks: dict[tuple, threading.Lock] = {}
_registered: set[type] = set()
_registering = threading.Lock()


def cache_folder() -> Path | None:
    """That of JAX's persistent cache, if it is on and local."""
    config: Any = jax.config
    folder = config.jax_compilation_cache_dir
    return Path(folder) if folder and config.jax_enable_compilation_cache and "://" not in folder else None


def compiled(function: Callable[..., Any], static: tuple, arguments: tuple) -> Callable[..., Any]:
    """function(*static, *arguments), ready to call on the leaves of such arguments."""
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype.str) for leaf in leaves)
    key = (function, static, tree, shapes, jax.config.read("jax_disable_most_optimizations"), devices.is_accelerator())
    with _locks.setdefault(key, threading.Lock()):
        if (kernel := _loaded.pop(key, None)) is None:
            with stage("compiling"):
                kernel = at_once(_compile, function, static, tree, shapes)
        _loaded[key] = kernel
    for stale in list(_loaded)[:-MOST_LOADED]:
        _loaded.pop(stale, None)
    return kernel


def _compile(function: Callable[..., Any], static: tuple, tree: Any, shapes: tuple) -> Any:
    def kernel(*leaves: Any) -> Any:
        return function(*static, *jax.tree.unflatten(tree, leaves))

    inputs = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
    program: Callable[..., Any] = kernel
    if folder := cache_folder():
        code = [part for part in (function, *jax.tree.leaves(static)) if callable(part)]
        modules = modules_behind(code)
        _register_results(modules)
        path = folder / f"jaxqdt-{_name(fingerprint(code, modules), static, tree, shapes)}.kernel"
        program = _sparing_lapack(_read(path) or _write(path, jax.export.export(jax.jit(kernel))(*inputs))).call
    options = options_for(static, optimises=not jax.config.read("jax_disable_most_optimizations"))
    return jax.jit(program).lower(*inputs).compile(options)


def _sparing_lapack(exported: Any) -> Any:
    """For a program that names the CPU, JAX first imports SciPy's LAPACK, which slows every short run.

    The name can go if the program calls none of it. The file's digest ties it to its platform anyway.
    """
    if b"lapack" in exported.mlir_module_serialized:
        return exported
    unchecked = (*exported.disabled_safety_checks, jax.export.DisabledSafetyCheck.platform())
    return dataclasses.replace(exported, platforms=("this one",), disabled_safety_checks=unchecked)


def _name(code: bytes, static: tuple, tree: Any, shapes: tuple) -> str:
    options = jax.tree.map(lambda part: None if callable(part) else part, static)
    config: Any = jax.config
    library = (
        jax.__version__,
        jaxlib.__version__,
        jax.default_backend(),
        devices.is_accelerator(),
        config.jax_default_matmul_precision,
    )
    call = repr((options, str(tree), shapes, library)).encode()
    return hashlib.sha256(code + call).hexdigest()


def _register_results(modules: list[ModuleType]) -> None:
    """`jax.export` must be told the names of the tuples that a kernel may return."""
    classes = (value for module in modules for value in vars(module).values())
    with _registering:
        for kind in {value for value in classes if isinstance(value, type) and hasattr(value, "_fields")} - _registered:
            with suppress(ValueError):  # a reloaded module's class has a name that is taken
                jax.export.register_namedtuple_serialization(kind, serialized_name=f"{kind.__module__}.{kind.__name__}")
            _registered.add(kind)


def _read(path: Path) -> Any:
    """None if the file is missing or damaged, or was renamed."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    if content[:_CHECKSUM_BYTES] != _checksum(path, content[_CHECKSUM_BYTES:]):
        return None
    with suppress(OSError):
        path.touch()
    return jax.export.deserialize(bytearray(content[_CHECKSUM_BYTES:]))


def _write(path: Path, exported: Any) -> Any:
    with suppress(OSError, ValueError):  # a full or read-only cache costs only time
        content = bytes(exported.serialize())
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            temporary.write_bytes(_checksum(path, content) + content)
        _evict(path.parent)
    return exported


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _evict(folder: Path) -> None:
    files = [(path.stat(), path) for path in folder.glob("jaxqdt-*.kernel")]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
