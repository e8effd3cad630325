"""Compiled kernels kept on disk, beside JAX's persistent cache and only when that is on.

JAX's own cache is looked up after a kernel has been traced and lowered, which takes longer than most sweeps do.
"""

import hashlib
import os
import pickle
import platform
import threading
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from jaxqdt.files.atomic import replacing
from jaxqdt.support.compiler import compiler_options

_loaded: dict[tuple, Any] = {}
_locks: dict[tuple, threading.Lock] = {}


@cache
def _environment() -> bytes:
    """All but the arguments that decides a kernel's code: our source, JAX and its settings, and the processor."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    processor = Path("/proc/cpuinfo")
    features = processor.exists() and {
        line for line in processor.read_text().splitlines() if line.startswith(("flags", "Features"))
    }
    device = jax.local_devices()[0]
    machine = (sorted(features) if features else platform.node(), device.device_kind, device.client.platform_version)
    versions = (platform.python_version(), jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS"))
    return digest.digest() + repr((machine, versions)).encode()


def compiled(function: Any, static: tuple, arguments: tuple, name: str) -> Callable[..., Any]:
    """The jitted function(*static, *arguments), ready to call on such arguments. `name` stands for `static`."""
    leaves, tree = jax.tree.flatten(arguments)
    is_unoptimised = jax.config.read("jax_disable_most_optimizations")
    key = (name, is_unoptimised, tree, tuple((leaf.shape, leaf.dtype.str) for leaf in leaves))
    with _locks.setdefault(key, threading.Lock()):
        if key not in _loaded:
            _loaded[key] = _load(function, static, arguments, key)
    return _loaded[key]


def _load(function: Any, static: tuple, arguments: tuple, key: tuple) -> Any:
    config: Any = jax.config
    folder = config.jax_compilation_cache_dir
    if not (folder and config.jax_enable_compilation_cache) or "://" in folder or jax.process_count() > 1:
        return _compile(function, static, arguments, "kernel")
    path = Path(folder, f"jaxqdt-{hashlib.sha256(_environment() + repr(key).encode()).hexdigest()}.kernel")
    # A kernel that came out of JAX's cache cannot be serialised again. Under a new name it is not found there.
    return _read(path, arguments) or _write(path, _compile(function, static, arguments, f"kernel_{uuid.uuid4().hex}"))


def _compile(function: Any, static: tuple, arguments: tuple, name: str) -> Any:
    def kernel(*arguments: Any) -> Any:
        return function(*static, *arguments)

    kernel.__name__ = name
    return jax.jit(kernel).lower(*arguments).compile(dict(compiler_options()))


def _read(path: Path, arguments: tuple) -> Any:
    """None if the file is missing, damaged or does not run here."""
    try:
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        code, inputs, outputs = pickle.loads(content[32:])
        kernel = serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=jax.local_devices())
        jax.block_until_ready(kernel(*arguments))
    except (OSError, jax.errors.JaxRuntimeError):
        return None
    return kernel


def _write(path: Path, kernel: Any) -> Any:
    try:
        content = pickle.dumps(serialize_executable.serialize(kernel))
        with replacing(path) as temporary:
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
    except (OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        pass  # a full cache, or a device that cannot store code, costs only time
    return kernel
