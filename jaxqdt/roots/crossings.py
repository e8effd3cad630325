"""Avoided crossings: the fields at which two neighbouring levels come closest.

For two levels the square of the splitting is a parabola in field, gap^2 + c (B - B0)^2. Its slope is a straight line,
whose zero a few secant steps find, and the parabola gives the gap from points that are still well outside it.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxqdt.roots.character import Crossing, changes_of_character
from jaxqdt.roots.level_lines import LevelLines
from jaxqdt.roots.level_search import LevelSearch
from jaxqdt.support.progress import stage

_MOST_STEPS = 10
_SETTLED = 1e-4  # of the square of the splitting, which the parabola may still take off
_RESOLVED = 1e-3  # of the same: a gap whose square is less is not given
_OPENS = np.sqrt(2)  # a minimum is a crossing if the splitting grows by this factor on one side of it at least
_CURVED = 1.01  # times the gap: from this splitting on, the parabola's curvature can be read
_SAME_SLOPE = 1.3  # the factor within which the crossing's wings must bear out that curvature
_NARROWEST_G = 1e-5  # the slopes cannot be trusted in a narrower interval


class _Split(NamedTuple):
    field: float
    middle: float
    size: float
    rise: float  # half the slope of its square


class _Bracket(NamedTuple):
    """Two levels, by name, at the fields on either side of their crossing."""

    pair: tuple[int, int]
    ends: tuple[_Split, _Split]
    delta_mu: float
    is_isolated: bool  # the two levels alone account for it, so that Landau and Zener's formula holds


def find_crossings(lines: LevelLines) -> list[Crossing]:
    """Among lines that have been refined. The fields at which it looks are added to them."""
    with stage("measuring the gaps"):
        for _ in range(_MOST_STEPS):
            unsettled = [_vertex(*one.ends).field for one in _brackets(lines) if not _is_settled(*one.ends)]
            before = len(lines.ladders)
            if unsettled:
                lines.add(np.array(unsettled))
                _drop_unresolved(lines, unsettled)
            if len(lines.ladders) == before:
                break
    brackets, closest = _brackets(lines), []
    for pair, ends, delta_mu, _ in brackets:
        vertex = _vertex(*ends)
        closest.append(Crossing(vertex.field, vertex.middle, _gap(lines.search, *ends), *pair, delta_mu))
    with stage("following each level's character"):
        found = changes_of_character(lines, closest)
    for crossing, bracket in zip(closest, brackets, strict=True):
        found.append(crossing if bracket.is_isolated else crossing._replace(delta_mu=np.nan))
    return sorted(found)


def _gap(search: LevelSearch, left: _Split, right: _Split) -> float:
    """Midway between two levels the condition goes as the square of their splitting, as does the table's error."""
    near = min(left, right, key=lambda split: split.size)
    field = np.array([near.field])
    kappa = np.sqrt([2 * search.solver.hamiltonian.mass * (search.rim - near.middle)])
    correction = (
        search.interpolation_error(field, kappa) / search.condition(field)(kappa, np.zeros(1, int))
    ).real.item()
    square = _vertex(left, right).size ** 2 + correction * near.size**2
    return np.sqrt(square) if square > _RESOLVED * near.size**2 else np.nan


def _brackets(lines: LevelLines) -> list[_Bracket]:
    names, splits = lines.names(), {}  # type: ignore[var-annotated]
    for place, field in enumerate(lines.fields.tolist()):
        energy, slope = lines.ladders[field][:2]
        for i, pair in enumerate(pairwise(names[field].tolist())):
            size = energy[i + 1] - energy[i]
            split = _Split(field, energy[i] + size / 2, size, size * (slope[i + 1] - slope[i]))
            splits.setdefault(pair, []).append((place, split))
    brackets = []
    for pair, entries in splits.items():
        places, row = zip(*entries, strict=True)
        for i, (left, right) in enumerate(pairwise(row)):
            if places[i + 1] == places[i] + 1 and left.rise < 0 <= right.rise:
                widest = max(_next_maximum(row[i::-1]), _next_maximum(row[i + 1 :]))
                if not widest < _OPENS * _vertex(left, right).size:
                    sides = row[i::-1], row[i + 1 :]
                    brackets.append(_Bracket(pair, (left, right), _delta_mu(*sides), _is_isolated(*sides)))
    return brackets


def _delta_mu(leftwards: tuple[_Split, ...], rightwards: tuple[_Split, ...]) -> float:
    """The square root of the parabola's c, from the nearest points that lie clear of its vertex."""
    clear = _CURVED * _vertex(leftwards[0], rightwards[0]).size
    left, right = (next((one for one in side if one.size > clear), side[-1]) for side in (leftwards, rightwards))
    if not left.rise < 0 <= right.rise:
        left, right = leftwards[0], rightwards[0]
    return np.sqrt((right.rise - left.rise) / (right.field - left.field))


def _is_isolated(leftwards: tuple[_Split, ...], rightwards: tuple[_Split, ...]) -> bool:
    """Whether the parabola still holds where the crossing has opened. Among many levels, as in a trap, it does not."""
    vertex, delta_mu = _vertex(leftwards[0], rightwards[0]), _delta_mu(leftwards, rightwards)
    for side in (leftwards, rightwards):
        wing = next((one for one in side if one.size >= _OPENS * vertex.size and one.field != vertex.field), None)
        if wing and wing.size <= _next_maximum(side):
            slope = np.sqrt(wing.size**2 - vertex.size**2) / abs(wing.field - vertex.field)
            if not delta_mu / _SAME_SLOPE < slope < delta_mu * _SAME_SLOPE:
                return False
    return True


def _next_maximum(row: tuple[_Split, ...]) -> float:
    return next((near.size for near, far in pairwise(row) if far.size < near.size), row[-1].size)


def _vertex(left: _Split, right: _Split) -> _Split:
    share = left.rise / (left.rise - right.rise)
    field = left.field + share * (right.field - left.field)
    near = min(left, right, key=lambda split: abs(split.field - field))
    square = near.size**2 - near.rise * (near.field - field)
    return _Split(field, left.middle + share * (right.middle - left.middle), np.sqrt(max(square, 0.0)), 0.0)


def _is_settled(left: _Split, right: _Split) -> bool:
    least = min(left.size, right.size) ** 2
    return abs(least - _vertex(left, right).size ** 2) <= _SETTLED * least or right.field - left.field < _NARROWEST_G


def _drop_unresolved(lines: LevelLines, added: list[float]) -> None:
    """Two levels that all but coincide can be missed together, which shows as two fewer than on either side."""
    fields = lines.fields.tolist()
    counts = [len(lines.ladders[field].energy) for field in fields]
    for i in range(1, len(fields) - 1):
        if fields[i] in added and counts[i] <= min(counts[i - 1], counts[i + 1]) - 2:
            del lines.ladders[fields[i]]
