"""What an accelerator would have to wait for, counted in the programs that are lowered for CUDA at its shapes."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np

from jaxqdt._runtime import batching, devices
from jaxqdt.benchmark.processes import Timing
from jaxqdt.errors import CalculationError

MEMORY = 8 << 30
_BLOCKING = ("callback", "custom_call", "stablehlo.case", "stablehlo.if")


class Launch(NamedTuple):
    kernel: str
    steps: int
    peak_bytes: int


def sequential_steps(jaxpr: Any) -> int:
    """The passes through loop bodies that must follow one another. A branch or an open loop would block the host."""
    steps = 0
    for equation in jaxpr.eqns:
        name, is_settled = equation.primitive.name, equation.params.get("branches_platforms")  # chosen in lowering
        if "callback" in name or (name in ("cond", "while") and not is_settled):
            raise CalculationError(f"a program holds a {name}, for which an accelerator would wait on the host.")
        bodies = (getattr(each, "jaxpr", each) for each in equation.params.values() if hasattr(each, "eqns"))
        inner = sum(map(sequential_steps, bodies))
        if name == "scan":
            length, unroll = equation.params["length"], equation.params["unroll"]
            inner = length * inner + (0 if unroll is True or unroll == 0 or unroll >= length else length)
        steps += inner
    return steps


def steps_on_cuda(function: Callable[..., Any], *arguments: Any) -> int:
    traced = jax.jit(function).trace(*arguments)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    if found := [word for word in _BLOCKING if word in text]:
        raise CalculationError(f"a program for CUDA holds a {found[0]}, for which it would wait on the host.")
    return sequential_steps(traced.jaxpr)


@contextmanager
def launches_on_accelerator() -> Iterator[list[Launch]]:
    """Within this block the CPU runs an accelerator's shapes, and each launch of a kernel is listed."""
    launches: list[Launch] = []
    known: dict[tuple, Launch] = {}
    compiled = batching.compiled

    def listing(function: Callable[..., Any], static: tuple, arguments: tuple) -> Callable[..., Any]:
        kernel: Any = compiled(function, static, arguments)
        if (key := (static, str(jax.tree.map(np.shape, arguments)))) not in known:
            memory = kernel.memory_analysis()
            peak = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
            steps = steps_on_cuda(lambda *arguments: function(*static, *arguments), *arguments)
            known[key] = Launch(static[0].__name__, steps, peak)

        def run(*leaves: Any) -> Any:
            launches.append(known[key])
            return kernel(*leaves)

        return run

    with patch.object(devices, "accelerator_bytes", lambda: MEMORY), patch.object(batching, "compiled", listing):
        yield launches


def launches_of(arguments: list[str]) -> Timing:
    """The result lists those of one command. No time is taken, since a CPU's says nothing of an accelerator's."""
    from jaxqdt.cli.main import main

    with launches_on_accelerator() as launches, redirect_stdout(io.StringIO()):
        if main([*arguments, "--quiet"]):
            raise CalculationError(f"jaxqdt {' '.join(arguments)} failed.")
    return Timing(0.0, [tuple(launch) for launch in launches])
