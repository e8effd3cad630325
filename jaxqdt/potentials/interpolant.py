"""One smooth curve through the rows of a table, continued by a wall inside them and by its tail outside."""

import numpy as np
from scipy.interpolate import PPoly, make_interp_spline, make_lsq_spline, splrep

from jaxqdt.potentials.table_wall import Wall, wall_inside
from jaxqdt.potentials.tail_fit import Rows, Tail
from jaxqdt.support.arrays import AnyArray, namespace

DEGREE = 5  # a cubic's jumps in the third derivative would limit the propagator's order
_HANDOVER_ROWS = 26  # samples of the tail that end the spline, so that the two meet with every derivative
_SPARE_ROWS = 6  # the last of those, where the spline's end condition is felt
_HANDOVER_STEP = 0.02  # in ln r
_EASING = 0.2  # the change in ln(step) from row to row; a faster one would magnify noise
_NEGLIGIBLE_NOISE = 1e-8  # of the well's depth


class Flattening:
    """Coordinates in which a curve is nearly a polynomial: r^n V far out, and r^steepness V on the wall."""

    def __init__(self, radius: float, power: float, steepness: float) -> None:
        self.radius, self.power, self.steepness = radius, power, steepness

    def position(self, r: AnyArray) -> AnyArray:
        return namespace(r).log(r + self.radius / 2)

    def factor(self, r: AnyArray) -> AnyArray:
        return (1 + r / self.radius) ** self.power * (r / (r + self.radius)) ** self.steepness


class Interpolant:
    """V(r) less the limit, in NumPy for plain radii and in JAX for traced ones.

    Args:
        inner: The radii and values of the rows inside the tail's start.
        wall: None to continue the rows.
    """

    def __init__(
        self,
        inner: tuple[np.ndarray, np.ndarray],
        tail: Tail,
        flattening: Flattening,
        *,
        degree: int = DEGREE,
        wall: Wall | None = None,
    ) -> None:
        r, values = _with_handover(*inner, tail)
        self.tail, self.flattening, self.first, self.last = tail, flattening, r[0], r[-_SPARE_ROWS]
        spline = PPoly.from_spline(make_interp_spline(flattening.position(r), values * flattening.factor(r), degree))
        is_piece = np.diff(spline.x) > 0
        self.edges, self.taylor = spline.x[:-1][is_piece], spline.c[:, is_piece]

        step = 0.02 * (r[1] - r[0])
        near = self._spline(r[0] + step * np.arange(-1, 2))
        slope, curvature = (near[2] - near[0]) / (2 * step), (near[2] - 2 * near[1] + near[0]) / step**2
        self.wall = wall or wall_inside(r, values, slope, curvature, tail)

    def __call__(self, r: AnyArray) -> AnyArray:
        xp = namespace(r)
        # Each branch gets radii of its own range, since `where` passes an overflow on to the gradient.
        is_inside, is_outside = r < self.first, r > self.last
        between = self._spline(xp.where(is_inside, self.first, xp.where(is_outside, self.last, r)))
        outside = xp.where(is_outside, self.tail(xp.where(is_outside, r, self.last)), between)
        return xp.where(is_inside, self.wall(xp.where(is_inside, r, self.first)), outside)

    def _spline(self, r: AnyArray) -> AnyArray:
        xp, x = namespace(r), self.flattening.position(r)
        piece = xp.maximum(xp.searchsorted(self.edges, x) - 1, 0)
        offset, total = x - xp.asarray(self.edges)[piece], 0.0
        for coefficients in self.taylor:
            total = total * offset + xp.asarray(coefficients)[piece]
        return total / self.flattening.factor(r)


def _with_handover(r: np.ndarray, values: np.ndarray, tail: Tail) -> tuple[np.ndarray, np.ndarray]:
    """The inner rows less the limit, followed by samples of the tail whose spacing eases from theirs to a fine one."""
    first_step = np.log(tail.start / r[-1]) if len(r) else _HANDOVER_STEP
    first_step = min(first_step, 10 * _HANDOVER_STEP)
    easing = np.geomspace(first_step, _HANDOVER_STEP, 2 + int(abs(np.log(first_step / _HANDOVER_STEP)) / _EASING))
    steps = np.append(easing, np.full(_HANDOVER_ROWS, _HANDOVER_STEP))
    far = tail.start * np.exp(np.append(0, np.cumsum(steps)))
    return np.append(r, far), np.append(values - tail.limit, tail(far))


def smoothed(rows: Rows, limit: float, flattening: Flattening) -> np.ndarray:
    """The values on a spline with no more knots than their noise warrants. Sparse or exact rows stay as they are."""
    values, factor = rows.values - limit, flattening.factor(rows.r)
    depth = np.abs(values[rows.r >= flattening.radius]).max(initial=0)
    if len(values) < 8 * DEGREE or rows.noise.max() <= _NEGLIGIBLE_NOISE * depth:
        return rows.values
    x, y = flattening.position(rows.r), values * factor
    weights = 1 / (factor * np.hypot(rows.noise, _NEGLIGIBLE_NOISE * np.hypot(values, depth / 100)))
    (knots, _, _), *_ = splrep(x, y, weights, k=DEGREE, s=1.5 * len(x), full_output=True)
    # FITPACK stops at the fewest knots that will do, which leaves a bias as large as the noise. Twice as many do not.
    marks = np.searchsorted(x, knots[DEGREE:-DEGREE])
    marks = np.union1d(marks, (marks[1:] + marks[:-1]) // 2)
    marks = marks[(marks > DEGREE // 2) & (marks < len(x) - 1 - DEGREE // 2)]
    if len(marks) > len(x) / 2:
        return rows.values
    knots = np.concatenate([[x[0]] * (DEGREE + 1), x[marks], [x[-1]] * (DEGREE + 1)])
    return make_lsq_spline(x, y, knots, DEGREE, weights)(x) / factor + limit
