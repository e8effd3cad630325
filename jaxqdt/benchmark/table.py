"""The printed report."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxqdt import __version__
from jaxqdt.benchmark.agreement import Agreement
from jaxqdt.benchmark.processes import ENOUGH_SECONDS, REPEATS, Timing, cores
from jaxqdt.files.formats import table_text

GB = 1e9

NOTES = f"""\
time: the wall time of a repeat call in one process, set-up propagations included, unless the row says "process".
  Repeats, the baseline's too, are the best of {REPEATS}, or of fewer once they have taken {ENOUGH_SECONDS:g} s.
  The cases spin-spin and drawn count processor seconds of whole processes with a warm cache, on both sides.
  The cases rotor, gradients and routes count processor seconds too. The case accelerator only counts steps.
compile: how much longer the first call or process took, from an empty cache. Only a first run's time includes it.
baseline: "from N" means scaled from a sample of N points, spread evenly over the sweep.
agreement: the worst point of the sample. One tol is 1e-4 of tan(delta) plus its change over 1 mG (plus 1e-6 if l > 0).
  A target is missed if the two differ by more than one tol, or a pole by more than 1 mG, or S by more than 1e-4."""

CHECKOUT_NOTES = f"""\
time: processor seconds of a whole process, start-up included. A first process has an empty cache.
  The two take turns. Warm times are the best of {REPEATS}, or of fewer once they have taken {ENOUGH_SECONDS:g} s.
ratio: the other checkout's time over this one's, so above 1 this one is faster. "clock" is the same in wall time.
agreement: the median relative difference of the results. A target is missed if it passes 1e-4, or a row is missing."""


class Target(NamedTuple):
    text: str
    met: bool | None  # None if it is not judged


class Row(NamedTuple):
    work: str
    ours: Timing
    targets: tuple[Target, ...] = ()
    baseline_seconds: float | None = None
    baseline_note: str = ""
    agreement: Agreement | None = None


def heading(devices: str, baseline: str) -> str:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / GB
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "numpy", "optax"))
    return (
        f"hardware: {_processor()}, {cores()} cores, {memory:.0f} GB; JAX devices: {devices}\n"
        f"software: jaxqdt {__version__}, {packages}, Python {platform.python_version()}, {platform.system()}\n"
        f"baseline: {baseline}"
    )


def table(rows: list[tuple[str, Row]]) -> str:
    cells = [{"case": case, **_cells(row)} for case, row in rows]
    return table_text({name: np.array([line[name] for line in cells]) for name in cells[0]})


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    scale, unit = next((s, u) for s, u in ((1, "s"), (1e-3, "ms"), (1e-6, "us")) if seconds >= s or u == "us")
    return f"{_rounded(seconds / scale)} {unit}" if seconds else "0 s"


def _cells(row: Row) -> dict[str, str]:
    verdicts = [target.met for target in row.targets]
    return {
        "work": row.work,
        "time": duration(row.ours.seconds or None),
        "compile": duration(row.ours.compile_seconds),
        "baseline": f"{duration(row.baseline_seconds)} {row.baseline_note}".strip(),
        "ratio": _rounded(row.baseline_seconds / row.ours.seconds) if row.baseline_seconds else "",
        "target": ", ".join(target.text for target in row.targets),
        "met": "" if not verdicts else "NO" if False in verdicts else "-" if None in verdicts else "yes",
        "memory": f"{row.ours.peak_bytes / GB:.2f} GB" if row.ours.peak_bytes else "",
        "agreement": row.agreement.text if row.agreement else "",
    }


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    return name[1] if name else platform.processor() or platform.machine()
