"""The table that sets the paper's numbers beside ours and the experiment's."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxqdt.files.formats import Columns

FIGURE_DPI = 110


class Row(NamedTuple):
    """A cell is empty where its source gives nothing."""

    quantity: str
    paper: str
    ours: str
    experiment: str = ""
    note: str = ""


def as_columns(rows: list[Row]) -> Columns:
    return {name: np.array([getattr(row, name) for row in rows], str) for name in Row._fields}


def gauss(fields: Iterable[float], decimals: int = 2) -> str:
    listed = ", ".join(f"{field:.{decimals}f}" for field in fields)
    return f"{listed} G" if listed else "none"
