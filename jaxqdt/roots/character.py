"""The fields at which a level passes from one channel to another, though no neighbour is seen to come closest there.

Its partner in that crossing has passed the threshold, or lies below the depth that was searched.
"""

from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqdt.roots.level_lines import LevelLines
from jaxqdt.roots.level_search import Guesses

_BEND = 0.15  # of a level's steepest slope: a change that makes its wavefunction worth a look
_LEAST_SWING = 0.25  # of the difference of two channels' shares. Less is a drift in a level that both make up.
_LOCATED = 0.1  # a step of that difference across which a straight line is good enough
_MOST_ROUNDS, _PARTS = 5, 5  # each round cuts an interval into so many parts
_TOWARDS_HALO = np.array([-0.3, -0.1, 0.15, 0.4, 0.7, 1.0, 1.4, 1.9])  # in widths of the crossing
_FITS_AGREE = 0.05  # relative, in the square of the coupling


class Crossing(NamedTuple):
    field: float
    energy: float
    gap: float  # NaN if it is not known
    lower: int  # the names of the two levels, or 0 for one that is outside the window
    upper: int
    delta_mu: float  # the difference of the slopes that they would have without their coupling


class _Point(NamedTuple):
    """One level at one field."""

    field: float
    place: int  # in that field's ladder


class _Sample(NamedTuple):
    """What a level is like at one field."""

    field: float
    energy: float
    slope: float
    shares: Float[np.ndarray, "channel"]
    neighbours: tuple[int, int]  # the names of the levels below and above it


class _Change(NamedTuple):
    """A level at the last field where one channel dominates it, and at the first where another does."""

    name: int
    left: _Sample
    right: _Sample

    def lead(self, sample: _Sample) -> float:
        """Of the first channel over the second."""
        return sample.shares[self.left.shares.argmax()] - sample.shares[self.right.shares.argmax()]

    @property
    def step(self) -> float:
        return self.lead(self.left) - self.lead(self.right)

    def where_equal(self, on_left: float, on_right: float) -> float:
        return on_left + self.lead(self.left) / self.step * (on_right - on_left)

    @property
    def field(self) -> float:
        return self.where_equal(self.left.field, self.right.field)


def changes_of_character(lines: LevelLines, known: list[Crossing]) -> list[Crossing]:
    """Those that the known crossings do not account for. The fields at which it looks are added to the lines."""
    shares: dict[_Point, np.ndarray] = {}
    wanted = [point for path in _paths(lines).values() for point in _at_bends(lines, path)]
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        shares |= _shares(lines, sorted(set(wanted) - set(shares)))
        changes = [change for change in _changes(lines, shares) if not any(_explains(one, change) for one in known)]
        coarse = [change for change in changes if change.step > _LOCATED]
        if not (coarse and rounds_left):
            break
        lines.add(np.concatenate([_between(change) for change in coarse]))
        names = lines.names()
        wanted = [
            _Point(field, index)
            for change in coarse
            for field in _between(change).tolist()
            for index in np.flatnonzero(names[field] == change.name).tolist()
        ]
    beside_halos = [_towards_halo(lines, change) for change in changes]
    lines.add(np.concatenate([np.zeros(0), *beside_halos]))
    return [_crossing(lines, change, fields) for change, fields in zip(changes, beside_halos, strict=True)]


def _paths(lines: LevelLines) -> dict[int, list[_Point]]:
    """Each level by its name, in the order of the fields."""
    paths: dict[int, list[_Point]] = {}
    for field, names in sorted(lines.names().items()):
        for index, name in enumerate(names.tolist()):
            paths.setdefault(name, []).append(_Point(field, index))
    return paths


def _at_bends(lines: LevelLines, path: list[_Point]) -> list[_Point]:
    """Wavefunctions are dear. Another channel brings another magnetic moment, so a straight line needs none."""
    slopes = np.array([lines.ladders[field].slope[index] for field, index in path])
    least, kept = _BEND * abs(slopes).max(), [0]
    for i in range(1, len(path)):
        if abs(slopes[i] - slopes[kept[-1]]) > least:
            kept += [i - 1, i] if abs(slopes[i] - slopes[i - 1]) > least else [i]
    return [path[i] for i in (*kept, -1)] if len(kept) > 1 else []


def _between(change: _Change) -> np.ndarray:
    return np.linspace(change.left.field, change.right.field, _PARTS + 1)[1:-1]


def _shares(lines: LevelLines, points: list[_Point]) -> dict[_Point, Float[np.ndarray, "channel"]]:
    fields = np.unique([point.field for point in points])
    if not points or (every := lines.guesses(fields)) is None:
        return {}
    first_at_field = np.searchsorted(every.rows, np.searchsorted(fields, [point.field for point in points]))
    chosen = first_at_field + np.array([point.place for point in points], int)
    found = lines.search.find(fields, Guesses(every.rows[chosen], every.stencils.of(chosen), every.kappa[chosen]))
    assert found is not None
    with np.errstate(invalid="ignore"):
        return dict(zip(points, found.states.norms / found.states.norms.sum(axis=1, keepdims=True), strict=True))


def _changes(lines: LevelLines, shares: dict[_Point, np.ndarray]) -> list[_Change]:
    names, fields, changes = lines.names(), lines.fields.tolist(), []

    def sample(point: _Point) -> _Sample:
        (field, i), ladder = point, lines.ladders[point.field]
        padded = [0, *names[field].tolist(), 0]
        return _Sample(field, ladder.energy[i], ladder.slope[i], shares[point], (padded[i], padded[i + 2]))

    for name, path in _paths(lines).items():
        samples = [sample(point) for point in path if np.isfinite(shares.get(point, np.nan)).all()]
        runs = [list(run) for _, run in groupby(samples, lambda sample: sample.shares.argmax())]
        for before, after in pairwise(runs):
            change = _Change(name, before[-1], after[0])
            is_unbroken = all(
                name in names[field] for field in fields if change.left.field < field < change.right.field
            )
            if is_unbroken and max(map(change.lead, before)) - min(map(change.lead, after)) >= _LEAST_SWING:
                changes.append(change)
    return changes


def _explains(crossing: Crossing, change: _Change) -> bool:
    width = np.nan_to_num(crossing.gap / crossing.delta_mu)
    is_near = change.left.field - width <= crossing.field <= change.right.field + width
    return is_near and change.name in (crossing.lower, crossing.upper)


def _has_partner_above(change: _Change) -> bool:
    """Two levels repel each other, so a level bends away from its partner."""
    return change.right.slope < change.left.slope


def _towards_halo(lines: LevelLines, change: _Change) -> np.ndarray:
    """Fields from the crossing into the entrance channel's side. None unless the partner may be its last level."""
    hamiltonian, sides = lines.search.solver.hamiltonian, (change.left.shares.argmax(), change.right.shares.argmax())
    if lines.search.rim or hamiltonian.entrance not in sides or not _has_partner_above(change):
        return np.zeros(0)
    width = (change.right.field - change.left.field) / change.step
    fields = change.field + (1 if sides[1] == hamiltonian.entrance else -1) * width * _TOWARDS_HALO
    return fields[(fields >= lines.fields[0]) & (fields <= lines.fields[-1])]


def _crossing(lines: LevelLines, change: _Change, towards_halo: np.ndarray) -> Crossing:
    name, left, right = change
    gap = delta_mu = np.nan
    if np.isfinite(residue := _halo_residue(lines, name, towards_halo)):
        entrance = lines.search.solver.hamiltonian.entrance
        delta_mu = abs(change.where_equal(*(one.slope / (1 - one.shares[entrance]) for one in (left, right))))
        gap = 2 * np.sqrt(residue * delta_mu)
    pair = (name, left.neighbours[1]) if _has_partner_above(change) else (left.neighbours[0], name)
    return Crossing(change.field, change.where_equal(left.energy, right.energy), gap, *pair, delta_mu)


def _halo_residue(lines: LevelLines, name: int, fields: np.ndarray) -> float:
    """V^2 / delta_mu for the coupling V of a closed-channel level to the entrance channel's last level, or NaN.

    The field at which the mixed level has the energy E is B(E) = V^2 / (delta_mu (E_last - E)) plus a smooth function
    of kappa. So V follows from this one branch, even if the other has passed the threshold.
    """
    names = lines.names()
    on_level = [(field, e) for field in fields.tolist() for e in lines.ladders[field].energy[names[field] == name]]
    if len(on_level) < len(_TOWARDS_HALO) - 1:
        return np.nan
    field, energy = np.transpose(on_level)
    x, offset = np.sqrt(energy / energy[0]), field - field[0]  # x is kappa, in units of its first value

    def fitted(degree: int) -> float:
        """(x - x_last) B is a polynomial in x, which makes the fit linear."""
        x_last, *polynomial = np.linalg.lstsq(np.column_stack([offset, np.vander(x, degree + 1)]), x * offset)[0]
        return abs(2 * x_last * energy[0] * np.polyval(polynomial, x_last)) if 0 < x_last < x.min() else np.nan

    rough, fine = fitted(3), fitted(4)
    return fine if abs(rough - fine) < _FITS_AGREE * fine else np.nan
