"""Options for XLA. This file imports no JAX, so that they can be set before it starts."""

import os
from functools import cache
from importlib.metadata import version


@cache
def compiler_options() -> dict[str, bool]:
    """jaxlib 0.10 still has its older CPU code generator, which compiles and runs our kernels a third faster."""
    return {"xla_cpu_use_fusion_emitters": False} if version("jaxlib").startswith("0.10.") else {}


def apply_to_whole_process() -> None:
    """This reaches derivatives too, which take no options of their own. It is for programs, not for the library."""
    flags = os.environ.get("XLA_FLAGS", "")
    ours = [f"--{name}={str(value).lower()}" for name, value in compiler_options().items() if name not in flags]
    os.environ["XLA_FLAGS"] = " ".join([*ours, flags]).strip()
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # they slow the loading of a stored kernel
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy's idle threads spin, and take cores from the kernels
