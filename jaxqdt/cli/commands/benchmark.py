"""jaxqdt benchmark"""

import os
import sys
from argparse import Namespace
from functools import partial

from jaxqdt.benchmark.cases import CASES, drawn
from jaxqdt.benchmark.peer import Peer
from jaxqdt.benchmark.processes import run_job
from jaxqdt.benchmark.table import NOTES, Row, heading, table
from jaxqdt.errors import CalculationError, InputError, unknown


def run(options: Namespace) -> None:
    names = list(CASES) if options.only is None else list(dict.fromkeys(map(str.strip, options.only.split(","))))
    for name in names:
        if name not in CASES:
            raise unknown("case", name, CASES)
    peer = None if options.peer is None else Peer(options.peer)
    if not hasattr(os, "wait4"):
        raise InputError("the benchmark cannot measure memory on this system. Run it on Linux, macOS or WSL.")

    print(heading(run_job("devices").result, peer is not None), flush=True)
    cases = CASES | {"drawn": partial(drawn, getattr(options, "seed", 0))}
    rows: list[tuple[str, Row]] = []
    failures = []
    try:
        for number, name in enumerate(names, 1):
            print(f"timing {name} ({number} of {len(names)})", file=sys.stderr, flush=True)
            try:
                for row in cases[name](peer):
                    rows.append((name, row))
            except CalculationError as error:
                failures.append(f"{name}: {error}")
    finally:  # finished cases have taken minutes, and still stand after a failure or an interruption
        if rows:
            print(f"\n{table(rows)}\n\n{NOTES}", flush=True)
    if failures:
        raise CalculationError(" ".join(failures))
