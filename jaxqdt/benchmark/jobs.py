"""What `processes.run_job` times inside a fresh process."""

import pickle
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import jaxqdt as qdt
from jaxqdt._runtime import batching
from jaxqdt.benchmark import accelerator, fit_jobs, rotor, workloads
from jaxqdt.benchmark.agreement import FIELD_TOLERANCE_G
from jaxqdt.benchmark.processes import Timing, best_in_turn, cold_and_warm, timed
from jaxqdt.benchmark.workloads import Collision, Sweep
from jaxqdt.observables.scattering import scatter
from jaxqdt.pair import Pair
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.settings import Settings


def devices() -> Timing:
    return Timing(0.0, f"{jax.device_count()} x {jax.devices()[0].device_kind}")


def sweep_with_sample(sweep: Sweep) -> Timing:
    """The result is tan(delta) at the sample, from the timed sweep and from one that lies a tolerance higher."""
    (fields, energies), sample = sweep.axes(), np.ix_(*sweep.sample_indices())

    def calculate(shift: float = 0.0) -> np.ndarray:
        return _tan_delta(sweep.collision, fields + shift, energies, Settings(fast=sweep.fast))[sample]

    timing = _warm(calculate)
    return timing._replace(result=(timing.result, calculate(FIELD_TOLERANCE_G)))


def sweep_alone(sweep: Sweep) -> Timing:
    """The result is the number of channels."""
    axes = sweep.axes()
    timing = _warm(lambda: _tan_delta(sweep.collision, *axes, Settings(fast=sweep.fast)).size)
    return timing._replace(result=len(_pair(sweep.collision).channels))


def with_changes(changes: dict[str, Any], job: str, *arguments: Any) -> Timing:
    """Another job, with other values for some of the package's constants. Each is named by its module."""
    with ExitStack() as stack:
        for name, value in changes.items():
            stack.enter_context(patch(f"jaxqdt.{name}", value))
        return _job(job)(*arguments)


def shifted_sample(sweep: Sweep) -> Timing:
    """tan(delta) a tolerance above the sample's fields."""
    fields, energies = sweep.sample_axes()
    return timed(lambda: _tan_delta(sweep.collision, fields + FIELD_TOLERANCE_G, energies, Settings()))


def short_range_scales(collision: Collision) -> Timing:
    """r_min and the fastest wavenumber, from which the peer's steps follow."""
    grid = solver_for(_pair(collision), Settings(), (0.0, 0.0), (0.0, 0.0)).grid
    return Timing(0.0, (float(grid.radii.r_min), grid.fastest_wavenumber))


def coupled_sample(sweep: Sweep) -> Timing:
    axes = sweep.sample_axes()
    return _warm(lambda: _tan_delta(sweep.collision, *axes, Settings(method="coupled", fast=False)))


def rotor_sweep(accuracy: float) -> Timing:
    """The result is the entrance's diagonal element of S."""
    model, settings = rotor.model(), Settings(accuracy=accuracy)
    return _warm(lambda: _finite(np.exp(2j * scatter(model, 0.0, rotor.ENERGIES_UK, settings=settings).phase_shift)))


def sweep_gradient(sweep: Sweep) -> Timing:
    """Of the mean scattering length, in reverse mode under jit."""
    pair, (fields, energies) = _pair(sweep.collision), sweep.axes()

    def scalar(values: dict[str, Any]) -> Any:
        result = scatter(pair.replace(**values), fields, energies, settings=Settings(fast=False))
        return result.scattering_length_bohr.real.mean()

    compiled = jax.jit(jax.grad(scalar))
    start = {name: np.float64(pair.params[name]) for name in workloads.GRADIENT_PARAMETERS}
    return _warm(lambda: _finite(np.array(jax.tree.leaves(compiled(start)))))


def scatter_gradients(collision: Collision) -> Timing:
    """The result is the processor time of each call, in the order in which a user would make them."""
    pair, field = _pair(collision), np.float64(160.0)
    start = {name: np.float64(pair.params[name]) for name in workloads.GRADIENT_PARAMETERS}

    def length(values: dict[str, Any], field: Any) -> Any:
        return scatter(pair.replace(**values), field).scattering_length_bohr.real

    def call(function: Callable[..., Any], values: dict[str, Any]) -> Timing:
        return timed(lambda: _finite(np.array(jax.tree.leaves(function(values, field)))))

    times = {
        "first value": call(length, {}),
        "first": call(jax.grad(length), {"C6": start["C6"]}),
        "further": call(jax.grad(length, 1), {}),
        "warm value": cold_and_warm(partial(call, length, start))[1],
        "warm": cold_and_warm(partial(call, jax.grad(length), start))[1],
    }
    return Timing(0.0, {name: timing.processor_seconds for name, timing in times.items()})


def jitted_and_plain(sweep: Sweep) -> Timing:
    """The jitted sweep of a plan. The result is the time of the plain call."""
    pair, (fields, energies) = _pair(sweep.collision), sweep.axes()
    planned, on_device = qdt.plan(pair, sweep.fields[:2], sweep.energies[:2]), jax.device_put(fields)
    jitted = jax.jit(lambda field: scatter(planned, field, energies).scattering_length_bohr)
    plain = _warm(lambda: _finite(scatter(pair, fields, energies).scattering_length_bohr))
    return _warm(lambda: _finite(np.asarray(jitted(on_device))))._replace(result=plain.seconds)


def planned_grid(sweep: Sweep) -> Timing:
    """Planning and running a grid. The result is the time spent waiting for compiled programs."""
    pair, axes = _pair(sweep.collision), jax.device_put(sweep.axes())

    def calculate() -> float:
        with time_in_kernels() as spent:
            scatter(qdt.plan(pair, sweep.fields[:2], sweep.energies[:2]), *axes).tan_delta.block_until_ready()
        return spent()

    return _warm(calculate)


def planned_and_plain(sweep: Sweep) -> Timing:
    """Planning and one jitted sweep. The result is the time of the plain call. Neither counts its compilation."""
    pair, fields = _pair(sweep.collision), sweep.axes()[0]

    def planned() -> Timing:
        planning = timed(partial(qdt.plan, pair, sweep.fields[:2], sweep.energies[:2]))
        jitted = jax.jit(lambda field: scatter(planning.result, field).scattering_length_bohr)
        return _compiled_and_run(planning, jitted, fields)

    sides = planned, lambda: timed(lambda: _finite(scatter(pair, fields).scattering_length_bohr))
    for compile_first in sides:
        compile_first()
    ours, plain = best_in_turn(sides)
    return ours._replace(result=plain.seconds)


def planned_potentials(sweep: Sweep, count: int) -> Timing:
    """Planning, and one program for many values of C6. The result is the time spent waiting for compiled programs."""
    pair, fields = _pair(sweep.collision), sweep.axes()[0]
    c6 = pair.params["C6"] * np.linspace(1 - workloads.C6_SPREAD, 1 + workloads.C6_SPREAD, count)
    make_plan = partial(qdt.plan, pair, sweep.fields[:2], sweep.energies[:2])
    make_plan()
    with time_in_kernels() as spent:
        planning = timed(make_plan)
    jitted = jax.jit(lambda c6, field: scatter(planning.result.replace(C6=c6), field).scattering_length_bohr)
    whole = _compiled_and_run(planning, jitted, c6, fields)
    return whole._replace(result=spent() + whole.seconds - planning.seconds)


def _compiled_and_run(planning: Timing, jitted: Any, *arguments: np.ndarray) -> Timing:
    """The time of planning and of one run, and apart from it that of compiling."""
    compiling = timed(lambda: jitted.lower(*arguments).compile())
    running = timed(lambda: _finite(np.asarray(compiling.result(*arguments))))
    return Timing(planning.seconds + running.seconds, None, compiling.seconds)


@contextmanager
def time_in_kernels() -> Iterator[Callable[[], float]]:
    """Yields the time during which at least one of the stored kernels was running."""
    original, spans = batching.compiled, []

    def watched(*arguments: Any) -> Callable[..., Any]:
        kernel = original(*arguments)

        def run(*leaves: Any) -> Any:
            start = time.perf_counter()
            result = jax.block_until_ready(kernel(*leaves))
            spans.append((start, time.perf_counter()))
            return result

        return run

    def covered() -> float:
        starts, ends = np.array(sorted(spans)).T
        reached = np.maximum.accumulate(ends)
        return float((reached - np.maximum(starts, np.append(starts[0], reached[:-1]))).sum())

    batching.compiled = watched  # type: ignore[assignment]
    try:
        yield covered
    finally:
        batching.compiled = original


def _pair(collision: Collision) -> Pair:
    a, b, l, lmax, potential = collision
    return Pair(a, b, l=l, lmax=lmax, potential=potential)


def _tan_delta(collision: Collision, fields: np.ndarray, energies: np.ndarray, settings: Settings) -> np.ndarray:
    return _finite(np.asarray(scatter(_pair(collision), fields, energies, settings=settings).tan_delta))


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise qdt.CalculationError("some results are not finite, so their time means nothing.")
    return values


def _warm(call: Callable[[], Any]) -> Timing:
    return cold_and_warm(lambda: timed(call))[1]


def _job(name: str) -> Callable[..., Timing]:
    return (vars(accelerator) | vars(fit_jobs) | globals())[name]


if __name__ == "__main__":
    exchange = Path(sys.argv[1])
    name, arguments = pickle.loads(exchange.read_bytes())
    exchange.write_bytes(pickle.dumps(_job(name)(*arguments)))
