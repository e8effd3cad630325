"""Running every calculation of the paper in turn."""

from collections.abc import Callable
from pathlib import Path

from tqdm import tqdm

from jaxqdt.files.atomic import check_writable, replacing
from jaxqdt.files.formats import Columns, csv_text
from jaxqdt.paper import lithium, mixture, rubidium85
from jaxqdt.paper.comparison import Row, as_columns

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
    # The steps differ too much in length for an estimate of the time left.
    with tqdm(total=len(STEPS), disable=not progress, bar_format="{n}/{total} |{bar:20}| {elapsed} {desc}") as bar:
        for name, step in STEPS.items():
            bar.set_description_str(name)
            rows += step(folder)
            bar.update()
        bar.set_description_str("done")
    table = as_columns(rows)
    with replacing(table_path) as temporary:
        temporary.write_text(csv_text(table), encoding="utf-8")
    return table
