"""What `processes.run_job` times inside a fresh process."""

import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxqdt as qdt
from jaxqdt.benchmark import fit_jobs, workloads
from jaxqdt.benchmark.agreement import FIELD_TOLERANCE_G
from jaxqdt.benchmark.processes import Timing, cold_and_warm, timed
from jaxqdt.benchmark.workloads import Collision, Sweep
from jaxqdt.observables.scattering import scatter
from jaxqdt.pair import Pair
from jaxqdt.propagation.settings import Settings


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


def coupled_sample(sweep: Sweep) -> Timing:
    axes = sweep.sample_axes()
    return _warm(lambda: _tan_delta(sweep.collision, *axes, Settings(method="coupled", fast=False)))


def sweep_gradient(sweep: Sweep) -> Timing:
    """Of the mean scattering length, in reverse mode under jit."""
    pair, (fields, energies) = _pair(sweep.collision), sweep.axes()

    def scalar(values: dict[str, Any]) -> Any:
        result = scatter(pair.replace(**values), fields, energies, settings=Settings(fast=False))
        return result.scattering_length_bohr.real.mean()

    compiled = jax.jit(jax.grad(scalar))
    start = {name: np.float64(pair.params[name]) for name in workloads.GRADIENT_PARAMETERS}
    return _warm(lambda: _finite(np.array(jax.tree.leaves(compiled(start)))))


def _pair(collision: Collision) -> Pair:
    a, b, l, lmax = collision
    return Pair(a, b, l=l, lmax=lmax, potential=workloads.POTENTIAL)


def _tan_delta(collision: Collision, fields: np.ndarray, energies: np.ndarray, settings: Settings) -> np.ndarray:
    return _finite(np.asarray(scatter(_pair(collision), fields, energies, settings=settings).tan_delta))


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise qdt.CalculationError("some results are not finite, so their time means nothing.")
    return values


def _warm(call: Callable[[], Any]) -> Timing:
    return cold_and_warm(lambda: timed(call))[1]


if __name__ == "__main__":
    exchange = Path(sys.argv[1])
    name, arguments = pickle.loads(exchange.read_bytes())
    exchange.write_bytes(pickle.dumps((globals() | vars(fit_jobs))[name](*arguments)))
