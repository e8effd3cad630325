"""Fitting a readable table to a terminal: labels are shortened, and the columns that matter least are left out."""

import re
from typing import NamedTuple

import numpy as np

from jaxqdt.files.formats import GAP, Columns, table_cells

# In the order in which they go. Any other column goes after these, from the right.
_DISPENSABLE = (
    *("green_shift", "T2", "tan_delta_im", "tan_delta_re", "sigma_el_cm2"),
    *("a_common_bohr", "width_ok", "width_common_G"),
    *("width_sigma_G", "r_star_bohr", "strength_bohr_G", "slope_MHz_per_G", "delta_mu_MHz_per_G", "a_res_bohr"),
    *("s_res", "zero_G", "singlet_fraction", "moment_MHz_per_G", "closed_fraction", "frequency_MHz", "label"),
)
_LABEL = re.compile(r"(\w+):(\S+) (\w+):(\S+) l=(\d+) ml=(\S+)(?: \((\d+%) with [^)]*\))?(.*)")


def short_label(label: str, *, with_share: bool = True) -> str:
    """Without the second channel, an isotope that both atoms share, and an l or ml of 0: "3,-3 3,-1 n=-3 (54%)"."""
    if not (found := _LABEL.fullmatch(label)):
        return re.sub(r" \((\d+%) with .*\)(.*)", r"\2 (\1)" if with_share else r"\2", label)
    atom_a, a, atom_b, b, l, ml, share, level = found.groups()
    states = f"{a} {b}" if atom_a == atom_b else f"{atom_a}:{a} {atom_b}:{b}"
    wave = f" l={l}" * (l != "0") + f" ml={ml}" * (ml != "0")
    return states + wave + level + f" ({share})" * bool(share and with_share)


class Narrowing(NamedTuple):
    """What a table gives up to fit."""

    shortens_labels: bool = False
    left_out: tuple[str, ...] = ()

    def applied(self, columns: Columns) -> Columns:
        kept = {name: column for name, column in columns.items() if name not in self.left_out}
        if self.shortens_labels and "label" in kept:
            kept["label"] = np.array([short_label(label) for label in kept["label"].tolist()], str)
        return kept


def narrowing_to(width: int | None, columns: Columns, *, least_width: int = 0, l: int = 0) -> Narrowing:
    """For a line of so many characters, or of any number. The first column always stays."""

    def widths(columns: Columns) -> dict[str, int]:
        return {name: max(least_width, *map(len, cells)) + len(GAP) for name, cells in table_cells(columns, l).items()}

    if width is None or sum(widths(columns).values()) <= width + len(GAP):
        return Narrowing()
    needed = widths(Narrowing(shortens_labels=True).applied(columns))
    first, *others = needed
    room, left_out = width + len(GAP) - needed[first], set()
    ranks = {name: _rank(name) for name in others}
    if "width_ok" in columns and (~columns["width_ok"] & np.isfinite(columns.get("width_G", np.nan))).any():
        ranks["width_common_G"] = 0  # it stands in for a width that misleads
    for name in sorted(others, key=ranks.__getitem__):
        if needed[name] <= room:
            room -= needed[name]
        else:
            left_out.add(name)
    return Narrowing(True, tuple(name for name in others if name in left_out))


def _rank(name: str) -> int:
    return len(_DISPENSABLE) - _DISPENSABLE.index(name) if name in _DISPENSABLE else 0
