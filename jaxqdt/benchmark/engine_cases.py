"""The cases that time derivatives and second routes, and that count an accelerator's steps."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace

from jaxqdt.benchmark import workloads
from jaxqdt.benchmark.peer import Peer
from jaxqdt.benchmark.processes import Timing, run_job
from jaxqdt.benchmark.table import Row, Target
from jaxqdt.benchmark.workloads import Sweep

FIRST_GRADIENT, FURTHER_ARGUMENT, WARM_GRADIENT = 2, 1, 3  # in values
LEAST_GAIN = 1.5

_RB85, _KRB = workloads.RB85._replace(lmax=2), workloads.KRB
_SHEET = str(Path(__file__).with_name(workloads.FIT_DATA))
_NEVER = 1000  # channels


def _sweep(sweep: Sweep) -> tuple[str, tuple]:
    return f"{sweep.collision}, {sweep.points:,} fields", ("sweep_alone", sweep)


# For each second route: the limit that switches it off, and a job that it serves.
_ROUTES = {
    "sectors": ({"solver.grid.sectors._MOST_WEAK_SECTORS": 0}, *_sweep(Sweep(_RB85, (1, 1000, 10_000)))),
    "dropping channels": ({"solver.grid.decayed_channels._FEWEST_CHANNELS": _NEVER}, "rotor", ("rotor_sweep", 1e-6)),
    "expanded matrix": (
        {"solver.discretised._EXPANSION_FROM": _NEVER},
        *_sweep(Sweep(workloads.LARGE[-1], (500, 510, 2), fast=False)),
    ),
    "stepping in turn": (
        {"solver.solver._IN_TURN_FROM": _NEVER},
        *_sweep(Sweep(workloads.LARGE[-1], (500, 510, 1000))),
    ),
    "reflection matrix": (
        {"sweeps.reflection_solver._FEWEST_CHANNELS": _NEVER},
        *_sweep(Sweep(_KRB, (1, 1000, 10_000))),
    ),
}
# This goes to another process, and a lambda cannot be pickled.
_IN_TURN_ON_ANY_DEVICE = {"solver.propagation.variation.devices": SimpleNamespace(is_accelerator=partial(bool, False))}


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
    for route, (switch, work, job) in _ROUTES.items():
        yield _gain(f"{route}: {work}", run_job(*job), run_job("with_changes", switch, *job))
    yield _gain(
        "Newton's step: the gradient of 7 poles", run_job("loss", _SHEET, True), run_job("followed_poles", _SHEET)
    )

    scan = "launches_of", ["scan", *workloads.RB85.arguments(), "--field", "1:1000:10000"]
    steps, in_turn = (
        _steps(run_job("with_changes", changes, *scan).result) for changes in ({}, _IN_TURN_ON_ANY_DEVICE)
    )
    work = f"joining in pairs: {workloads.RB85}, {steps:,} sequential steps in place of {in_turn:,}"
    yield Row(work, Timing(0.0, None), (Target(f"{LEAST_GAIN}x", in_turn >= LEAST_GAIN * steps),))


def _gain(work: str, ours: Timing, without: Timing) -> Row:
    ours, without = ours.by_processor, without.by_processor
    target = Target(f"{LEAST_GAIN}x", without.seconds >= LEAST_GAIN * ours.seconds)
    return Row(work, ours, (target,), without.seconds, "without")


def _steps(launches: list[tuple[str, int, int]]) -> int:
    return sum(steps for _, steps, _ in launches)


def accelerator(peer: Peer | None) -> Iterator[Row]:
    for work, arguments in (
        (f"scan {_RB85}", ["scan", *_RB85.arguments(), "--field", "1:1000:10000"]),
        (f"scan {_KRB}", ["scan", *_KRB.arguments(), "--field", "500:600:1000"]),
        (f"resonances {_RB85}", ["resonances", *_RB85.arguments(), "--field", "1:1000"]),
        ("fit 39K", ["fit", _SHEET, "--vary", workloads.FIT_VARIES, f"--model-error={workloads.FIT_MODEL_ERROR_G}"]),
    ):
        launches = run_job("launches_of", arguments).result
        counts = f"{len(launches)} launches, {_steps(launches):,} sequential steps"
        yield Row(f"{work}: {counts}", Timing(0.0, None, peak_bytes=max(peak for _, _, peak in launches)))


ENGINE_CASES: dict[str, Callable[[Peer | None], Iterator[Row]]] = {
    "gradients": gradients,
    "routes": second_routes,
    "accelerator": accelerator,
}
