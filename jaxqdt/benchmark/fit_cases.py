"""The cases that time fits, and the targets that they are held to."""

import json
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from jaxqdt.benchmark import workloads
from jaxqdt.benchmark.agreement import Agreement
from jaxqdt.benchmark.peer import Peer
from jaxqdt.benchmark.processes import Timing, cold_and_warm, run_command, run_job
from jaxqdt.benchmark.table import Row, Target, duration

GRADIENT_EVALUATIONS, GRADIENT_COMPILE_S = 2, 8
CAESIUM_SEARCHES = 6
DRAWS, DRAWS_S = 1000, 120


def _data(name: str) -> str:
    return str(Path(__file__).with_name(name))


def _first_process(arguments: list[str]) -> Timing:
    with TemporaryDirectory(prefix="jaxqdt-benchmark-") as folder:
        return run_command(arguments, folder)


def _fit(data: str, vary: str, model_error_G: float | str, *options: str) -> list[str]:
    return ["fit", _data(data), "--vary", vary, "--model-error", str(model_error_G), "--format", "json", *options]


def _quality(process: Timing) -> Agreement:
    report = json.loads(process.result)
    return Agreement(f"chi2 {report['chi2']:.2f}, {report['dof']} dof", report["converged"])


def _within(work: str, timing: Timing, limit_s: float, quality: Agreement) -> Row:
    return Row(work, timing, (Target(f"{limit_s:g} s", timing.seconds < limit_s and quality.holds),), agreement=quality)


def potassium(peer: Peer | None) -> Iterator[Row]:
    arguments = _fit(workloads.FIT_DATA, workloads.FIT_VARIES, workloads.FIT_MODEL_ERROR_G)
    with TemporaryDirectory(prefix="jaxqdt-benchmark-") as folder:
        cold, cached = cold_and_warm(partial(run_command, arguments, folder))
    quality = _quality(cold)
    yield _within("39K, 15 poles, first process", cold, 12, quality)
    yield _within("the same, process with a warm cache", cached, 3, quality)
    yield _within("the same, repeat call", run_job("fit", _data(workloads.FIT_DATA)), 0.3, quality)


def rubidium(peer: Peer | None) -> Iterator[Row]:
    first = _first_process(_fit("Rb_features.csv", "C6,a_singlet,a_triplet", 0.3, "--window", "5"))
    yield _within("rubidium, 35 rows, first process", first, 60, _quality(first))


def ytterbium(peer: Peer | None) -> Iterator[Row]:
    first = _first_process(_fit("Yb2_binding.csv", "C6,C8,a", "auto", "--isotopes", "Yb174"))
    yield _within("ytterbium, 13 levels of 6 isotopes, first process", first, 15, _quality(first))


def caesium(peer: Peer | None) -> Iterator[Row]:
    vary = "a_singlet,a_triplet,C6,C8,spin_orbit,exchange"
    first = _first_process(_fit("Cs133_features.csv", vary, 0.3, "--potential", "Cs2"))
    search = _first_process(
        ["resonances", "Cs133:a", "Cs133:a", "--lmax", "2", "--potential", "Cs2", "--field", "0:900"]
    )
    quality = _quality(first)
    target = Target(f"{CAESIUM_SEARCHES} searches", first.seconds < CAESIUM_SEARCHES * search.seconds and quality.holds)
    yield Row(
        "caesium, 16 rows, 6 parameters, first process", first, (target,), search.seconds, "a first search", quality
    )


def gradient(peer: Peer | None) -> Iterator[Row]:
    value, slopes = (run_job("loss", _data(workloads.FIT_DATA), differentiate) for differentiate in (False, True))
    cost, compiling = slopes.seconds / value.seconds, slopes.compile_seconds or 0.0
    targets = (
        Target(f"{GRADIENT_EVALUATIONS} evaluations", cost <= GRADIENT_EVALUATIONS),
        Target(f"{GRADIENT_COMPILE_S} s to compile", compiling <= GRADIENT_COMPILE_S),
    )
    work = f"39K loss, {len(workloads.GRADIENT_PARAMETERS)} parameters: {cost:.2f} evaluations"
    yield Row(work, slopes, targets, value.seconds, "for the value")


def sampling(peer: Peer | None) -> Iterator[Row]:
    work = f"NUTS, 9 rows of 40K, {DRAWS:,} draws with compilation"
    if not find_spec("blackjax"):
        yield Row(f"{work}: install blackjax", Timing(0.0, None), (Target(duration(DRAWS_S), None),))
        return
    timing = run_job("nuts", _data("K40_invented.csv"), DRAWS)
    spread = Agreement(f"spread {timing.result:.2f} of the Gaussian errors", abs(timing.result - 1) < 0.2)
    yield _within(work, timing, DRAWS_S, spread)


FIT_CASES: dict[str, Callable[[Peer | None], Iterator[Row]]] = {
    "fit": potassium,
    "fit-rubidium": rubidium,
    "fit-ytterbium": ytterbium,
    "fit-caesium": caesium,
    "gradient": gradient,
    "sampling": sampling,
}
