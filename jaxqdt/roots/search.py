"""Every root of a smooth function in a range, with no starting guess.

The range is cut into pieces on which a Chebyshev interpolant is accurate, and the interpolants' roots are the
candidates. Where levels can be counted, a piece is accepted only if its roots account for every step in the count.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jaxqdt._runtime import devices
from jaxqdt.errors import CalculationError
from jaxqdt.interpolation.axis import Axis
from jaxqdt.interpolation.pieces import Piece
from jaxqdt.roots.stencils import Stencils
from jaxqdt.support.progress import stage
from jaxqdt.sweeps.branch_points import cut, halves

NODES = 24
_UNIT = Axis(-1, 1, NODES)
_MOST_PIECES = 500  # for one search in one round
_FEW_PIECES = 64
_NARROWEST = 1e-2  # times the tolerance: half the width of a piece that is not split again
# A series has converged if its error is below either share: of the function's largest value, or of its smallest.
_OF_LARGEST, _OF_SMALLEST = 1e-6, 1e-4
_ROUNDING = 1e-15
_SURE = 0.003  # a root's error over the half width of its piece, or over its distance from the real axis
_APART = 0.05  # the same over the distance to the next root, which polishing must not confuse with it
_PLAUSIBLE = 0.1  # the same for a root far from the axis that is worth polishing
_NEAR_AXIS = {True: 0.02, False: 0.2}  # for a real and a complex function: a root this near must be sure
_OVERLAP = 0.01  # of a piece's half width, by which a complex root may lie outside it


class Samples(NamedTuple):
    values: np.ndarray  # complex
    is_real: np.ndarray  # here the function is real, and only real roots count
    levels: np.ndarray | None  # a count that steps by one at each real root
    # A factor that makes the function continuous at a branch point, and real where it is said to be.
    continuing: np.ndarray | None = None


class Search(NamedTuple):
    """A range in which roots are wanted. The pieces start from `edges`, which may reach beyond it."""

    low: float
    high: float
    edges: Sequence[float] = ()
    branches: np.ndarray = np.zeros(0)
    deepest: float = 0.0  # a root this far from the real axis is still wanted, if a branch point is twice as far


class Root(NamedTuple):
    search: int
    position: complex
    reach: float  # to either side, over which the function is smooth
    error: float
    piece: Piece | None = None  # that found it


def find_roots(
    sample: Callable[[np.ndarray, np.ndarray], Samples], searches: Sequence[Search], tolerance: float
) -> list[Root]:
    """The roots of sample(search, x) in each range, in order. Those near the real axis are good to the tolerance."""
    pieces = [
        (number, piece)
        for number, search in enumerate(searches)
        if search.high > search.low
        for piece in cut(search.edges or (search.low, search.high), search.branches)
    ]
    # An accelerator pays for each round and not for each point, so there a few pieces are split twice over, and early.
    is_wide = devices.is_accelerator() and len(pieces) <= _FEW_PIECES

    def split(number: int, piece: Piece) -> list[tuple[int, Piece]]:
        parts, branches = [piece], searches[number].branches
        for _ in range(2 if is_wide else 1):
            parts = [half for part in parts for half in halves(part, branches)]
        return [(number, part) for part in parts]

    pieces = [part for piece in pieces for part in split(*piece)] if is_wide else pieces
    roots: list[Root] = []
    with stage("searching"):
        while pieces := [(n, p) for n, p in pieces if p.low < searches[n].high and p.high > searches[n].low]:
            if len(pieces) > _MOST_PIECES * len(searches):
                raise CalculationError("the search did not converge. Narrow the range, or ask for a finer accuracy.")
            numbers, nodes = zip(*((number, piece.nodes(NODES)) for number, piece in pieces), strict=True)
            found = sample(np.repeat(numbers, NODES), np.concatenate(nodes))
            if not np.isfinite(found.values).all():
                raise CalculationError("the calculation overflowed in the search. Check the potential's parameters.")
            waiting, pieces = pieces, []
            for i, (number, piece) in enumerate(waiting):
                here = Samples(*(None if part is None else part[i * NODES : (i + 1) * NODES] for part in found))  # type: ignore
                if (accepted := _roots_in(piece, here, tolerance, searches[number].deepest)) is None:
                    pieces += split(number, piece)
                else:
                    roots += [Root(number, x, _reach(piece, x), error, piece) for x, error in accepted]
    roots = [root for root in roots if searches[root.search].low <= root.position.real <= searches[root.search].high]
    return without_repeats(roots)


def without_repeats(roots: list[Root]) -> list[Root]:
    """A complex root on the border of two pieces is found by both. The better one is kept."""
    kept: list[Root] = []
    complex_ones: dict[int, list[Root]] = {}
    for root in sorted(roots, key=lambda root: root.error):
        others = complex_ones.setdefault(root.search, []) if root.position.imag else []
        rivals = (other for other in others if root.piece is None or other.piece != root.piece)
        if not any(abs(root.position - other.position) < 3 * (root.error + other.error) for other in rivals):
            kept.append(root)
            others.append(root)
    return sorted(kept, key=lambda root: (root.search, root.position.real))


def _reach(piece: Piece, position: complex) -> float:
    to_branch = max(abs(position - piece.branch), 1e-6 * (piece.high - piece.low))
    return min((piece.high - piece.low) / 2, to_branch / (2 if abs(position.imag) > to_branch / 20 else 20))


def _roots_in(piece: Piece, samples: Samples, tolerance: float, deepest: float) -> list[tuple[complex, float]] | None:
    """Positions and errors, or None if the piece must be split."""
    is_real, half = bool(samples.is_real.all()), (piece.high - piece.low) / 2
    values, factor = samples.values, 1.0 if samples.continuing is None else samples.continuing
    if piece.meets_branch:
        values = values * factor
    elif is_real:
        values = values * factor / np.abs(factor)
    values = values.real if is_real else values
    size, at_limit = np.abs(values), half < _NARROWEST * tolerance
    error = _UNIT.error(values) + _ROUNDING * size.max()
    if error > max(_OF_LARGEST * size.max(), _OF_SMALLEST * size.min()) and not at_limit:
        return None

    series = chebyshev.chebtrim(_UNIT.coefficients(values), error / 2)
    x = chebyshev.chebroots(series).astype(complex)
    growth = np.abs(x + np.sqrt(x - 1) * np.sqrt(x + 1)) ** len(series)
    unit_errors = error * growth / (np.abs(chebyshev.chebval(x, chebyshev.chebder(series))) + 1e-300)
    positions, errors = piece.from_unit(x), unit_errors * piece.slope(x)
    depth = np.abs(positions.imag)
    to_next = np.abs(x[:, None] - x + np.diag(np.full(len(x), np.inf))).min(axis=1, initial=np.inf)
    is_sure = (errors <= np.maximum(min(tolerance, _SURE * half), _SURE * depth)) & (unit_errors <= _APART * to_next)
    inside = np.abs(x.real) <= 1 + (0 if is_real else np.minimum(unit_errors, _OVERLAP))
    if (inside & ~is_sure & (np.abs(x.imag) < _NEAR_AXIS[is_real])).any() and not at_limit:
        return None

    if not is_real:
        # Far from the axis the coordinate bends, so there a root is placed by its position.
        over_piece = np.abs(positions.real - piece.low - half) <= half + errors
        on_this_sheet = np.abs(piece.to_unit_complex(positions) - x) < 1e-6
        is_plausible = is_sure | (errors <= _PLAUSIBLE * depth)
        # A blurred root where one is wanted may hide several. Halving sharpens it while the piece is wider than that.
        wanted_depth = np.minimum(deepest, np.abs(positions.real - piece.branch) / 2)
        is_wanted = on_this_sheet & (np.abs(positions.real - piece.low - half) <= half) & (depth < wanted_depth)
        if (is_wanted & ~is_plausible & (wanted_depth < half)).any() and not at_limit:
            return None
        keep = (inside | over_piece) & on_this_sheet & is_plausible
        return list(zip(positions[keep], errors[keep], strict=True))
    keep = inside & (x.imag == 0)
    steps = np.abs(np.diff(values < 0 if samples.levels is None else samples.levels).astype(int))
    between = np.histogram(x[keep].real, _UNIT.nodes)[0]
    if ((between < steps) | ((between - steps) % 2 == 1)).any():
        # Levels that coincide, or sit exactly on a node, are placed by the count alone.
        net = steps.sum() % 2 if samples.levels is None else int(abs(samples.levels[-1] - samples.levels[0]))
        return [(complex(piece.nodes(NODES)[1 + steps.argmax()]), half)] * net if at_limit else None
    return list(zip(positions[keep].real + 0j, errors[keep], strict=True))


def stencils_for(
    roots: list[Root], narrow: float | np.ndarray, limits: tuple[float, float]
) -> tuple[Stencils, np.ndarray]:
    """Stencils of half width `narrow`, or wider for a root far from the real axis, and the roots' positions."""
    position = np.array([root.position for root in roots], complex)
    depth = np.abs(position.imag)
    half_width = np.minimum(np.maximum(narrow, 2 * depth), [root.reach for root in roots])
    is_broad = depth > np.minimum(narrow, half_width) / 2
    return Stencils(half_width, is_broad, np.array([root.search for root in roots]), limits), position
