"""The case that times a map of microwave shielding."""

import csv
from collections.abc import Callable, Iterator
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np

from jaxqdt.benchmark.agreement import Agreement
from jaxqdt.benchmark.peer import Peer
from jaxqdt.benchmark.processes import cold_and_warm, run_command
from jaxqdt.benchmark.table import GB, Row, Target

MAP_S, MAP_GB, SPEEDUP, TOLERANCE = 300, 2, 10, 0.01

_MOLECULES = ["molecules", "Na23Cs133", "--energy", "100nK", "--lmax", "8", "--format", "csv"]
_MAP = ["--rabi", "4:24:21", "--detuning", "0:20:21"]
_SAMPLE = ["--rabi", "8,20", "--detuning", "4,16"]
_RATES = ("k_el_cm3_s", "k_inel_cm3_s", "k_loss_cm3_s")
_SUMMED = np.array([[1, 0, 0], [0, 1, 1]])


def shielding_map(peer: Peer | None) -> Iterator[Row]:
    """The cross-check's time is scaled from a sample, with a warm cache.

    At the map's accuracy the cross-check itself is a percent off in the weakest loss. So it judges the elastic rate and
    the sum of both losses, and a finer grid judges each rate.
    """
    with TemporaryDirectory(prefix="jaxqdt-benchmark-") as folder:
        ours = run_command([*_MOLECULES, *_MAP], folder)
        theirs = cold_and_warm(partial(run_command, [*_MOLECULES, *_SAMPLE, "--method=coupled", "--direct"], folder))[1]
        finer = _rates(run_command([*_MOLECULES, *_SAMPLE, "--accuracy=1e-6"], folder).result)
    found, checked = _rates(ours.result), _rates(theirs.result)
    ratios = [found[point] / finer[point] for point in checked]
    ratios += [(_SUMMED @ found[point]) / (_SUMMED @ rates) for point, rates in checked.items()]
    worst = np.max(abs(np.concatenate(ratios) - 1))
    baseline = theirs.seconds * len(found) / len(checked)
    agreement = Agreement(
        f"{worst:.0e} of a rate", bool(worst <= TOLERANCE and np.isfinite(list(found.values())).all())
    )
    targets = (
        Target(f"{MAP_S} s", ours.seconds <= MAP_S and agreement.holds),
        Target(f"{MAP_GB} GB", ours.peak_bytes < MAP_GB * GB if ours.peak_bytes else None),
        Target(f"{SPEEDUP}x", baseline >= SPEEDUP * ours.seconds),
    )
    work = "NaCs shielded, lmax 8, 21 x 21 map, first process"
    yield Row(work, ours, targets, baseline, f"coupled, from {len(checked)}", agreement)


def _rates(csv_text: str) -> dict[tuple[float, ...], np.ndarray]:
    return {
        (float(row["rabi_MHz"]), float(row["detuning_MHz"])): np.array([float(row[name] or "nan") for name in _RATES])
        for row in csv.DictReader(csv_text.splitlines())
    }


MOLECULE_CASES: dict[str, Callable[[Peer | None], Iterator[Row]]] = {"shielding": shielding_map}
