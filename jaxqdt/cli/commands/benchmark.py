"""jaxqdt benchmark"""

import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial

from jaxqdt.benchmark import checkouts
from jaxqdt.benchmark.cases import CASES, drawn
from jaxqdt.benchmark.peer import Peer
from jaxqdt.benchmark.processes import run_job
from jaxqdt.benchmark.table import CHECKOUT_NOTES, NOTES, Row, heading, table
from jaxqdt.errors import CalculationError, InputError, unknown

Cases = dict[str, Callable[[], Iterator[Row]]]


def run(options: Namespace) -> None:
    cases, baseline, notes = _beside_peer(options) if options.against is None else _beside_checkout(options.against)
    names = list(cases) if options.only is None else list(dict.fromkeys(map(str.strip, options.only.split(","))))
    for name in names:
        if name not in cases:
            raise unknown("case", name, cases)
    if not hasattr(os, "wait4"):
        raise InputError("the benchmark cannot measure memory on this system. Run it on Linux, macOS or WSL.")

    print(heading(run_job("devices").result, baseline), flush=True)
    rows: list[tuple[str, Row]] = []
    failures = []
    try:
        for number, name in enumerate(names, 1):
            print(f"timing {name} ({number} of {len(names)})", file=sys.stderr, flush=True)
            try:
                for row in cases[name]():
                    rows.append((name, row))
            except CalculationError as error:
                failures.append(f"{name}: {error}")
    finally:  # finished cases have taken minutes, and still stand after a failure or an interruption
        if rows:
            print(f"\n{table(rows)}\n\n{notes}", flush=True)
    if failures:
        raise CalculationError(" ".join(failures))


def _beside_peer(options: Namespace) -> tuple[Cases, str, str]:
    """The cases, what they are compared with, and the notes under their table."""
    peer = None if options.peer is None else Peer(options.peer)
    cases = CASES | {"drawn": partial(drawn, options.seed)}
    coupled = "the coupled method, every point propagated. Targets against MOLSCAT are judged only with --peer"
    baseline = "MOLSCAT and FIELD, one process a core" if peer else coupled
    return {name: partial(case, peer) for name, case in cases.items()}, baseline, NOTES


def _beside_checkout(folder: str) -> tuple[Cases, str, str]:
    ours, other = checkouts.checkout(checkouts.OURS), checkouts.checkout(folder)
    cases: Cases = {name: partial(checkouts.beside, job, ours, other) for name, job in checkouts.JOBS.items()}
    return cases, f"the checkout in {other}", CHECKOUT_NOTES
