"""The limit and the dispersion tail of a table, V = limit - sum of C_n / r^n, with their uncertainty.

The series is fitted to the rows beyond some radius. A radius far in averages more rows, and one far out
suffers less from exchange and damping, so many are tried and the one that leaves the least uncertainty is kept.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxqdt.support.arrays import AnyArray

_TERMS = 8
_TRUE_TERMS = 4  # the higher ones stand in for exchange and damping
_SHARE_OF_HIGH_TERMS = 0.03
_FEWEST_ROWS = 3
_MOST_BINS = 40  # longer windows are averaged into this many
_STARTS = 10
_BEST_PRECISION = 1e-10  # relative; no series is asked to fit better than this
_MISFITS = 10 ** np.arange(-9.5, 0.1, 0.5)  # the errors tried beyond the table's noise, relative to its tail
_GROWTHS = (1.0, 2.5)  # the priors tried: terms are of one size at this many times the radius of half depth
_CAUTION = 2.0  # on drawn tables, the best of many windows is about this much too sure of itself
_PLAUSIBLE = 2.0  # log of the odds against a misfit that cannot be ruled out


class Rows(NamedTuple):
    r: np.ndarray
    values: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True, eq=False)
class Tail:
    """In atomic units. It stands for the table from `start` outwards."""

    start: float
    limit: float
    powers: np.ndarray
    coefficients: np.ndarray
    shifts: np.ndarray  # (shift, 1 + term): independent standard deviations of the limit and the coefficients
    misfit: float  # beyond the noise, relative to the tail
    uncertainty: float  # proportional to the uncertainty in a wave's phase; for comparing fits of one table

    def __call__(self, r: AnyArray) -> AnyArray:
        """V less the limit."""
        return -sum(c * r**-n for c, n in zip(self.coefficients.tolist(), self.powers.tolist(), strict=True))

    @property
    def limit_sigma(self) -> float:
        return float(np.linalg.norm(self.shifts[:, 0]))

    def alternatives(self) -> list["Tail"]:
        return [
            replace(self, limit=self.limit + shift[0], coefficients=self.coefficients + shift[1:])
            for shift in self.shifts
        ]


def half_depth_radius(r: np.ndarray, values: np.ndarray) -> float:
    """Where the curve has risen half way from its well to its last row. Without a well, half way down its wall."""
    depth = values[-1] - values
    if not (depth.argmax() < len(r) - _FEWEST_ROWS and depth.max() > 0):
        depth = np.abs(depth)
    return float(r[np.flatnonzero(depth >= depth.max() / 2)[-1]])


def fit_tail(rows: Rows, power: float, given: Mapping[float, float], limit: float | None, radius: float) -> Tail:
    """The best fit over all windows.

    Args:
        power: That of the leading term. Even powers from 6 upwards follow it.
        given: The coefficients that are not to be fitted, by power.
        limit: None to fit it.
        radius: The table's `half_depth_radius`.
    """
    powers = np.array([power, *(n for n in range(6, 100, 2) if n > power)][:_TERMS], float)
    last = len(rows.r) - _FEWEST_ROWS
    first = min(int(np.searchsorted(rows.r, 0.8 * radius)), last)
    by_radius = np.searchsorted(rows.r, np.geomspace(rows.r[first], rows.r[last], _STARTS))
    by_row = np.linspace(first, last, _STARTS).astype(int)
    starts = np.unique(np.clip([*by_radius, *by_row], first, last))
    fits = (_Window(rows, start, powers, given, limit, radius).fit() for start in starts)
    best = min(fits, key=lambda tail: tail.uncertainty)
    # If the last row still needs the high terms, the series is imitating another form, and fails to do so beyond it.
    high_terms = best.coefficients[_TRUE_TERMS:] @ rows.r[-1] ** (power - powers[_TRUE_TERMS:])
    imitation = np.zeros(1 + len(powers))
    imitation[1] = _SHARE_OF_HIGH_TERMS * high_terms * (power not in given)
    return replace(best, shifts=np.vstack([best.shifts, imitation]))


class _Window:
    """A Bayesian linear fit to the rows from one onwards. The unknowns are the limit and each term at that row."""

    def __init__(
        self,
        rows: Rows,
        first: int,
        powers: np.ndarray,
        given: Mapping[float, float],
        limit: float | None,
        radius: float,
    ) -> None:
        self.rows, self.first, self.powers, self.radius = rows, first, powers, radius
        r, values, noise = (column[first:] for column in rows)
        self.start = r[0]
        self.units = np.append(1, self.start**powers)  # from the unknowns to the limit and the coefficients
        self.is_free = np.array([limit is None, *(n not in given for n in powers)])
        self.centre = (
            np.array([values[-1] if limit is None else limit, *(given.get(n, 0) for n in powers)]) / self.units
        )
        self.size = (np.abs(values - self.centre[0]) + noise).max() + 1e-30

        regressors = np.column_stack([np.ones(len(r)), -((self.start / r[:, None]) ** powers)])
        edges = np.unique(np.round(np.linspace(0, len(r), _MOST_BINS + 1)).astype(int))
        counts = np.diff(edges)

        def binned(column: np.ndarray) -> np.ndarray:
            # Outermost first, since QR is stable with the most precise rows on top.
            return (np.add.reduceat(column, edges[:-1]).T / counts).T[::-1]

        self.regressors, self.data = (
            binned(regressors),
            binned(values - self.centre[0] - regressors[:, 1:] @ self.centre[1:]),
        )
        self.shape = self.size * np.abs(self.regressors[:, 1])
        floor = _BEST_PRECISION * (self.shape + 1e-4 * self.size)
        self.noise = np.hypot(np.sqrt(binned(noise**2) / counts[::-1]), floor)

    def fit(self) -> Tail:
        # What the series cannot describe either dies away as the tail does, or is of one size everywhere.
        shapes = (self.shape, np.full(len(self.shape), self.size))
        trials = [(misfit, misfit * shape, growth) for misfit in _MISFITS for shape in shapes for growth in _GROWTHS]
        misfits, errors, growths = map(np.array, zip(*trials, strict=True))
        means, _, log_evidence = self._solve(errors, growths)
        best = log_evidence.argmax()

        # A misfit is smooth, so it does not average out. The uncertainty is that of the worst plausible trial.
        plausible = np.flatnonzero(log_evidence > log_evidence[best] - _PLAUSIBLE)
        _, shifts, _ = self._solve(errors[plausible] * np.sqrt(len(self.data)), growths[plausible])
        whole_tail = np.zeros((len(plausible), 1, len(self.units)))
        whole_tail[:, 0, 1] = misfits[best] * self.size
        shifts = np.concatenate([shifts, whole_tail], axis=1)
        uncertainties = self._uncertainty(shifts)
        limit, *coefficients = (self.centre + means[best]) * self.units
        worst = _CAUTION * shifts[uncertainties.argmax()] * self.units
        return Tail(self.start, limit, self.powers, np.array(coefficients), worst, misfits[best], uncertainties.max())

    def _solve(self, errors: np.ndarray, growths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each trial: the unknowns, their independent shifts, and the log of the data's probability."""
        terms = (growths[:, None] * self.radius / self.start) ** (self.powers - self.powers[0])
        prior = 3 * self.size * np.column_stack([np.ones(len(terms)), terms]) * self.is_free
        sigma, count = np.hypot(self.noise, errors), len(self.units)
        data = np.broadcast_to(self.data[:, None], (*sigma.shape, 1))
        measured = np.concatenate([self.regressors * prior[:, None], data], axis=2) / sigma[..., None]
        expected = np.broadcast_to(np.eye(count, count + 1), (len(prior), count, count + 1))
        triangle: AnyArray = np.linalg.qr(np.concatenate([measured, expected], axis=1), mode="r")
        spread = prior[..., None] * np.linalg.inv(triangle[:, :count, :count])
        means = (spread @ triangle[:, :count, count:])[..., 0]
        diagonal = np.abs(np.diagonal(triangle, axis1=1, axis2=2))
        log_evidence = -(diagonal[:, -1] ** 2) / 2 - np.log(diagonal[:, :-1]).sum(axis=1) - np.log(sigma).sum(axis=1)
        return means, spread.swapaxes(1, 2), log_evidence

    def _uncertainty(self, shifts: np.ndarray) -> np.ndarray:
        """The integral of the error in V less the limit, weighted as a phase is, by one over the wavenumber."""

        def weight(r: np.ndarray) -> np.ndarray:
            return np.gradient(r) * np.clip(r / self.radius, 1, 8) ** min(self.powers[0] / 2, 3)

        outside = self.start * np.geomspace(1, 30, 40)
        error = np.linalg.norm(shifts[..., 1:] @ (self.start / outside) ** self.powers[:, None], axis=1)
        # Inside the window the rows are used as they stand, with their noise and the error of the limit.
        inside = (weight(self.rows.r) * (self.rows.r > self.radius / 2))[: self.first]
        of_rows = np.linalg.norm(inside * self.rows.noise[: self.first])
        return error @ weight(outside) + np.linalg.norm(shifts[..., 0], axis=1) * inside.sum() + of_rows
