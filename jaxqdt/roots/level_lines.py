"""Levels as lines against field: which level at one field is which at the next.

Levels of one symmetry do not cross, so a level keeps its place in their order through every avoided crossing. Without
decay that place is counted from the nodes of the wave. With decay the levels at neighbouring fields are linked by their
energies and slopes, and fields are added until the links are plain.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqdt.roots.conditions import energy_below
from jaxqdt.roots.controls import TOLERANCE
from jaxqdt.roots.found import FoundLevels
from jaxqdt.roots.level_search import Guesses, LevelSearch
from jaxqdt.roots.stencils import Stencils
from jaxqdt.support.arrays import concatenate
from jaxqdt.support.progress import stage
from jaxqdt.sweeps.branch_points import gaps

# The largest distance of a level from the straight line between two fields, as a share of the window of energies.
FOR_NAMES, FOR_LINES = 0.05, 0.004
_END_LENIENCE = 3.0  # for the piece of a line that is missing where it leaves the window
_MOST_ROUNDS, _MOST_ADDED = 14, 600
_VOTES = (0.71, 0.37)  # shares of the range of kappa at which an uncertain count is repeated
_FIELD_STEP = 1e-6  # gauss, for slopes
_SAME_THRESHOLD = 1e-17

Link = tuple[int | None, int | None]  # a level's index at two fields, or None where it is outside the window


class Ladder(NamedTuple):
    """The levels at one field, deepest first."""

    energy: Float[np.ndarray, "level"]  # from the threshold of the free atoms
    slope: Float[np.ndarray, "level"]  # per gauss
    below: int | None  # the number of levels under these, if they can be counted
    guesses: tuple[np.ndarray, ...]  # kappa, and its stencil's half width and kind


class LevelLines:
    def __init__(self, search: LevelSearch) -> None:
        self.search, solver = search, search.solver
        self.ladders: dict[float, Ladder] = {}
        self._limits = (0.0, np.sqrt(2 * solver.hamiltonian.mass * (search.depth + search.rim)))
        self._unit = search.window[1] or search.depth  # below it the scale of energy is linear
        self._height = np.ptp(np.arcsinh(np.array(search.window) / self._unit)) if not search.rim else 1.0
        self.is_counted = can_count(search)

    @property
    def fields(self) -> np.ndarray:
        return np.array(sorted(self.ladders))

    def add(self, fields: np.ndarray, guesses: Guesses | None = None) -> None:
        """`guesses` spares the search at fields whose levels are known."""
        search = self.search
        if guesses is None:
            fields = np.setdiff1d(fields, self.fields)
            guesses = search.guesses(fields) if fields.size else None
        rows, columns = np.zeros(0, int), [np.zeros(0)] * 5
        if guesses is not None:
            rows, stencils = guesses.rows, guesses.stencils
            kappa, slope = self._polished(fields[rows], guesses)
            energy = energy_below(search.solver, kappa).real + search.rim
            columns = [energy, slope, kappa, stencils.half_width, stencils.is_broad]
        counts = levels_below(search, fields, rows, columns[2]) if self.is_counted and fields.size else None
        for row, field in enumerate(fields):
            energy, slope, *kept = (column[rows == row] for column in columns)
            self.ladders[float(field)] = Ladder(energy, slope, None if counts is None else int(counts[row]), (*kept,))

    def _polished(self, field: np.ndarray, guesses: Guesses) -> tuple[np.ndarray, np.ndarray]:
        """kappa and dE/dB, which is the ratio of the condition's two slopes."""
        low, high = self.search.solver.domain.fields
        step = np.where(field < (low + high) / 2, 1, -1) * min(_FIELD_STEP, (high - low) / 2)
        here, beside = self.search.condition(field), self.search.condition(field + step)
        local = guesses.stencils.polish(lambda *at: np.concatenate([here(*at), beside(*at)]), guesses.kappa)
        kappa = np.where(guesses.kappa.imag == 0, local.position.real, local.position)
        with np.errstate(all="ignore"):
            slope = kappa * (local.value[1] - local.value[0]) / step / local.slope[0]
        return kappa, np.nan_to_num(slope.real / self.search.solver.hamiltonian.mass, posinf=0, neginf=0)

    def guesses(self, fields: np.ndarray) -> Guesses | None:
        """At fields that have been added."""
        ladders = [self.ladders[float(field)] for field in fields]
        rows = np.repeat(np.arange(len(fields)), [len(ladder.energy) for ladder in ladders])
        kappa, half_width, is_broad = concatenate([ladder.guesses for ladder in ladders])
        return Guesses(rows, Stencils(half_width, is_broad > 0, rows, self._limits), kappa + 0j) if rows.size else None

    def refine(self, tolerance: float) -> None:
        """Halve every interval over which some level is not straight to within the tolerance."""
        most = len(self.ladders) + _MOST_ADDED
        with stage("following the levels"):
            for _ in range(_MOST_ROUNDS):
                rough = [sum(ends) / 2 for ends in pairwise(self.fields) if self._roughness(*ends) > tolerance]
                if not rough or len(self.ladders) >= most:
                    return
                self.add(np.array(rough))

    def names(self) -> dict[float, np.ndarray]:
        """For each field. A counted level's name is its place among all the levels, from 1 for the deepest."""
        if self.is_counted:
            return {field: (one.below or 0) + 1 + np.arange(len(one.energy)) for field, one in self.ladders.items()}
        fields = self.fields.tolist()
        names = {fields[0]: 1 + np.arange(len(self.ladders[fields[0]].energy))}
        last = len(names[fields[0]])
        lost: dict[int, float] = {}  # by name, the heights at which levels dissolved into a lower channel
        for left, right in pairwise(fields):
            before, after = self._scaled(left)[0], self._scaled(right)[0]
            names[right] = np.zeros(len(after), int)
            for i, j in self._links(left, right):
                if j is None:
                    if self._inside(before[i]) > _END_LENIENCE * FOR_LINES:
                        lost[int(names[left][i])] = float(before[i])
                elif i is not None:
                    names[right][j] = names[left][i]
                elif again := [name for name, height in lost.items() if abs(height - after[j]) < FOR_LINES]:
                    names[right][j] = again[-1]
                    del lost[again[-1]]
                else:
                    names[right][j] = last = last + 1
        return names

    def names_at(self, fields: np.ndarray) -> np.ndarray:
        names = self.names()
        return np.concatenate([names[field] for field in fields.tolist()])

    def _scaled(self, field: float) -> tuple[np.ndarray, np.ndarray]:
        """Heights and their slopes. The scale is logarithmic far below a trap's levels."""
        x, slope = (part / self._unit for part in self.ladders[field][:2])
        return np.arcsinh(x) / self._height, slope / np.hypot(1, x) / self._height

    def _inside(self, height: np.ndarray) -> np.ndarray:
        """The distance to the nearer edge of the window."""
        low, high = np.arcsinh(np.array(self.search.window) / self._unit) / self._height
        return np.maximum(np.minimum(height - low, high - height), 0)

    def _roughness(self, left: float, right: float) -> float:
        (y0, s0), (y1, s1), step = self._scaled(left), self._scaled(right), right - left
        before, after = self.ladders[left], self.ladders[right]
        if not -len(y1) <= (after.below or 0) - (before.below or 0) <= len(y0):
            return np.inf  # a level has run through the whole window
        misses = [0.0]
        for i, j in self._links(left, right):
            if i is None or j is None:
                misses.append(self._inside(y1[j] if i is None else y0[i]) / _END_LENIENCE)
                # A halo runs along the threshold, so that a piece of no height may still be long.
                misses.append(step / np.ptp(self.search.solver.domain.fields) / _END_LENIENCE)
            else:
                misses.append(max(abs(y1[j] - y0[i] - step * slope) for slope in (s0[i], s1[j])) / 4)
        return max(misses)

    def _links(self, left: float, right: float) -> list[Link]:
        before, after = self.ladders[left], self.ladders[right]
        if before.below is not None and after.below is not None:
            places = [{one.below + i: i for i in range(len(one.energy))} for one in (before, after)]  # type: ignore
            return [(places[0].get(place), places[1].get(place)) for place in sorted(places[0] | places[1])]
        (y0, s0), (y1, s1), step = self._scaled(left), self._scaled(right), right - left
        miss = np.abs(y1 - y0[:, None] - step * (s0[:, None] + s1) / 2)
        # Leaving the window must cost a little, or a level that runs along its edge would be cut in two.
        leaving, entering = self._inside(y0 + step * s0) + FOR_LINES, self._inside(y1 - step * s1) + FOR_LINES
        return list(_cheapest_links(miss, leaving, entering))[::-1]


def _cheapest_links(
    miss: Float[np.ndarray, "left right"], leaving: Float[np.ndarray, "left"], entering: Float[np.ndarray, "right"]
) -> Iterator[Link]:
    """The links that keep the order of the levels at the least cost, from the highest level down."""
    total = np.add.outer(np.append(0, np.cumsum(leaving)), np.append(0, np.cumsum(entering)))

    def choices(i: int, j: int) -> list[float]:
        return [
            total[i - 1, j - 1] + miss[i - 1, j - 1] if i and j else np.inf,
            total[i - 1, j] + leaving[i - 1] if i else np.inf,
            total[i, j - 1] + entering[j - 1] if j else np.inf,
        ]

    for i, j in np.ndindex(miss.shape):
        total[i + 1, j + 1] = min(choices(i + 1, j + 1))
    i, j = miss.shape
    while i or j:
        choice = int(np.argmin(choices(i, j)))
        i, j = i - (choice != 2), j - (choice != 1)
        yield None if choice == 2 else i, None if choice == 1 else j


def can_count(search: LevelSearch) -> bool:
    """Nodes count levels only if no channel is open."""
    solver = search.solver
    lowest = gaps(solver, np.linspace(*solver.domain.fields, 33)).min()
    return solver.domain.counts_levels and lowest > search.window[1] - search.rim - _SAME_THRESHOLD


def levels_below(search: LevelSearch, fields: np.ndarray, rows: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """At each field, the number of levels below those that were found, whose fields are `rows`."""
    solver, margin = search.solver, TOLERANCE * search.control(fields).scale
    top, bottom = np.sqrt(2 * solver.hamiltonian.mass * (search.rim - np.array(search.window[::-1])))
    # Counting just under the deepest level makes it no matter whether one on the window's very edge was found.
    under = np.zeros(len(fields))
    np.maximum.at(under, rows, kappa.real + margin)
    under[under == 0] = bottom

    def counted_at(chosen: np.ndarray, share: float) -> np.ndarray:
        at = top + share * (under - top)
        deeper = np.bincount(rows, kappa.real > at[rows], len(fields))
        count = solver.respond(fields[chosen], energy_below(solver, at[chosen])).levels_below
        return np.round(count - deeper[chosen]).astype(int)

    count = counted_at(np.arange(len(fields)), 1.0)
    if solver.grid.sectors is None:
        return count
    # On sectors a count slips by two once in a while. One that no neighbouring field shares is put to the vote.
    is_same = np.diff(count) == 0
    if (alone := np.flatnonzero(~np.append(is_same, False) & ~np.append(False, is_same))).size:
        count[alone] = np.median([count[alone], *(counted_at(alone, share) for share in _VOTES)], axis=0)
    return count


@lru_cache(maxsize=8)
def level_names(search: LevelSearch, found: FoundLevels, fields: tuple[float, ...]) -> np.ndarray:
    """The name of each level that was found at these fields."""
    field, rows = np.array(fields), found.rows
    place = np.arange(len(rows)) - np.searchsorted(rows, rows)
    if can_count(search):
        return 1 + place + levels_below(search, field, rows, found.kappa)[rows]
    if not np.ptp(field):
        return 1 + place
    lines = LevelLines(search)
    lines.add(field, Guesses(rows, found.stencils, found.kappa))
    lines.refine(FOR_NAMES)
    return lines.names_at(field)
