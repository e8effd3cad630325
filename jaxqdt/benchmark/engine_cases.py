"""The cases that time derivatives and second routes, and that count an accelerator's steps."""

from collections.abc import Callable, Iterator
from pathlib import Path

from jaxqdt.benchmark import workloads
from jaxqdt.benchmark.peer import Peer
from jaxqdt.benchmark.processes import Timing, run_job
from jaxqdt.benchmark.table import Row, Target
from jaxqdt.benchmark.workloads import Sweep

FIRST_GRADIENT, FURTHER_ARGUMENT, WARM_GRADIENT = 2, 1, 3  # in values
LEAST_GAIN = 1.5

_RB85, _KRB = workloads.RB85._replace(lmax=2), workloads.KRB
# For each second route: the limit that switches it on, and a sweep that it serves.
_ROUTES = {
    "sectors": ("solver.grid.sectors._MOST_WEAK_SECTORS", 0, Sweep(_RB85, (1, 1000, 10_000))),
    "dropping channels": ("solver.grid.decayed_channels._FEWEST_CHANNELS", 1000, Sweep(_KRB, (500, 510, 32))),
    "expanded matrix": ("solver.discretised._EXPANSION_FROM", 1000, Sweep(_KRB, (500, 510, 8), fast=False)),
    "stepping in turn": ("solver.solver._IN_TURN_FROM", 1000, Sweep(_KRB, (500, 510, 32))),
    "reflection matrix": ("sweeps.reflection_solver._FEWEST_CHANNELS", 1000, Sweep(_RB85, (1, 1000, 10_000))),
}


def gradients(peer: Peer | None) -> Iterator[Row]:
    """In processor seconds, from an empty cache."""
    times = run_job("scatter_gradients", _RB85).result
    for work, ours, value, limit in (
        (f"{_RB85}, the first gradient", "first", "first value", FIRST_GRADIENT),
        ("the same in a further argument", "further", "first value", FURTHER_ARGUMENT),
        (f"a repeat in {len(workloads.GRADIENT_PARAMETERS)} parameters", "warm", "warm value", WARM_GRADIENT),
    ):
        target = Target(f"{limit} values", times[ours] <= limit * times[value])
        yield Row(work, Timing(times[ours], None), (target,), times[value], value)


def second_routes(peer: Peer | None) -> Iterator[Row]:
    """In processor seconds of a repeat call."""
    for route, (limit, never, sweep) in _ROUTES.items():
        ours, without = (run_job("sweep_with", sweep, changes).by_processor for changes in ({}, {limit: never}))
        target = Target(f"{LEAST_GAIN}x", without.seconds >= LEAST_GAIN * ours.seconds)
        yield Row(f"{route}: {sweep.collision}, {sweep.points:,} fields", ours, (target,), without.seconds, "without")


def accelerator(peer: Peer | None) -> Iterator[Row]:
    sheet = str(Path(__file__).with_name(workloads.FIT_DATA))
    for work, arguments in (
        (f"scan {_RB85}", ["scan", *_RB85.arguments(), "--field", "1:1000:10000"]),
        (f"scan {_KRB}", ["scan", *_KRB.arguments(), "--field", "500:600:1000"]),
        (f"resonances {_RB85}", ["resonances", *_RB85.arguments(), "--field", "1:1000"]),
        ("fit 39K", ["fit", sheet, "--vary", workloads.FIT_VARIES, f"--model-error={workloads.FIT_MODEL_ERROR_G}"]),
    ):
        launches = run_job("launches_of", arguments).result
        counts = f"{len(launches)} launches, {sum(steps for _, steps, _ in launches):,} sequential steps"
        yield Row(f"{work}: {counts}", Timing(0.0, None, peak_bytes=max(peak for _, _, peak in launches)))


ENGINE_CASES: dict[str, Callable[[Peer | None], Iterator[Row]]] = {
    "gradients": gradients,
    "routes": second_routes,
    "accelerator": accelerator,
}
