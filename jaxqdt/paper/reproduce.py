"""Running every calculation of the paper in turn."""

import sys
from collections.abc import Callable
from pathlib import Path

from jaxqdt.files.atomic import check_writable, replacing
from jaxqdt.files.formats import Columns, csv_text
from jaxqdt.paper import lithium, mixture, rubidium85
from jaxqdt.paper.comparison import Row, as_columns
from jaxqdt.support.progress import stage

# Each step saves its figures in the folder and returns its rows of the table.
STEPS: dict[str, Callable[[Path], list[Row]]] = {
    "85Rb model": rubidium85.model_resonance,
    "6Li": lithium.broad_resonance,
    "87Rb + 85Rb d wave": mixture.central_resonance,
    "triplet": mixture.triplet,
    "thermal lines": mixture.thermal_lines,
}


def reproduce(folder: Path, progress: bool = True) -> Columns:
    """Write the figures and comparison.csv into a folder that exists, and return that table."""
    table_path = folder / "comparison.csv"
    check_writable(table_path)
    rows: list[Row] = []
    for number, (name, step) in enumerate(STEPS.items(), 1):
        # The steps differ too much in length for an estimate of the time left.
        doing = f"{name} ({number} of {len(STEPS)})"
        if progress and not sys.stderr.isatty():
            print(doing, file=sys.stderr, flush=True)
        with stage(doing):
            rows += step(folder)
    table = as_columns(rows)
    with replacing(table_path) as temporary:
        temporary.write_text(csv_text(table), encoding="utf-8")
    return table
