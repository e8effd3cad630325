"""Options for XLA. This file imports no JAX, so that they can be set before it starts."""

import os
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from typing import Any, TypeVar

Kernel = TypeVar("Kernel", bound=Callable[..., Any])
_QUICK = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
_quick_kernels: list[Callable[..., Any]] = []


@cache
def compiler_options() -> dict[str, bool]:
    """jaxlib 0.10 still has its older CPU code generator, which compiles and runs our kernels a third faster."""
    return {"xla_cpu_use_fusion_emitters": False} if version("jaxlib").startswith("0.10.") else {}


def quick_to_compile(kernel: Kernel) -> Kernel:
    """For a kernel of very many small steps. It compiles up to a third faster with fewer passes, and runs no slower."""
    _quick_kernels.append(kernel)
    return kernel


def options_for(static: tuple, *, optimises: bool) -> dict[str, Any]:
    """For a program whose static arguments hold its kernel."""
    is_quick = optimises and any(part is kernel for part in static for kernel in _quick_kernels)
    return compiler_options() | (_QUICK if is_quick else {})


def apply_to_whole_process() -> None:
    """This reaches derivatives too, which take no options of their own. It is for programs, not for the library."""
    flags = os.environ.get("XLA_FLAGS", "")
    ours = [f"--{name}={str(value).lower()}" for name, value in compiler_options().items() if name not in flags]
    os.environ["XLA_FLAGS"] = " ".join([*ours, flags]).strip()
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # they slow the loading of a stored kernel
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy's idle threads spin, and take cores from the kernels
