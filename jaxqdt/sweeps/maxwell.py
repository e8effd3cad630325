"""The Maxwell-Boltzmann average of rates that are summed over several entrance waves.

Rates are nearly polynomials in the wavenumber, so they are interpolated on panels of sqrt(E), and the polynomials are
integrated against the distribution. A resonance that falls between two nodes leaves no mark on the rates there, but it
turns the Jost determinant by pi. That is how it is found.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from numpy.polynomial import chebyshev, legendre

from jaxqdt.support.arrays import AnyArray, constant, namespace

ALLOWED_ERROR = 1e-3
HIGHEST = 40.0  # of E / kT
_FIRST_EDGE = 1.5  # of sqrt(E / kT), at the lowest temperature
_RATIO, _FIXED_RATIO = 4.3, 1.7  # of a panel's ends, where it can be split later and where it cannot
_LEAST_COVER = 1e-6  # the share of a distribution that the panels may miss
_LARGEST_TURN = 1.0  # radians of the Jost determinant between two nodes
_MOST_ROUNDS, _MOST_PANELS = 40, 200  # the second for each row
_NODES = chebyshev.chebpts2(9)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_GAUSS_POINTS, _GAUSS_WEIGHTS = legendre.leggauss(24)
_TO_GAUSS_POINTS = chebyshev.chebvander(_GAUSS_POINTS, len(_NODES) - 1) @ _TO_COEFFICIENTS


class Rates(NamedTuple):
    """Rate coefficients at single energies."""

    values: Float[AnyArray, "point rate"]
    most: Float[AnyArray, "point"]  # that unitarity lets one resonance add
    jost: Complex[AnyArray, "point block"]
    ok: Bool[AnyArray, "point"]


class Panels(NamedTuple):
    """Intervals of sqrt(E), each for one row: a field and a set of parameters."""

    row: Int[np.ndarray, "panel"]
    low: Float[np.ndarray, "panel"]
    high: Float[np.ndarray, "panel"]

    def at(self, unit: np.ndarray) -> Float[np.ndarray, "panel node"]:
        return self.low[:, None] + np.outer(self.high - self.low, (1 + unit) / 2)

    def points(self) -> tuple[Int[np.ndarray, "point"], Float[np.ndarray, "point"]]:
        """The row and the energy of every node."""
        return np.repeat(self.row, len(_NODES)), self.at(_NODES).ravel() ** 2

    def halves(self, chosen: np.ndarray) -> "Panels":
        row, low, high = (part[chosen] for part in self)
        middle = (low + high) / 2
        return Panels(np.tile(row, 2), np.append(low, middle), np.append(middle, high))


def first_panels(rows: int, coldest: float, hottest: float, *, is_final: bool) -> Panels:
    """From threshold to past the hottest distribution. Temperatures are in hartree."""
    ratio = _FIXED_RATIO if is_final else _RATIO
    first, last = _FIRST_EDGE * np.sqrt(coldest) * ratio / _RATIO, np.sqrt(HIGHEST * hottest)
    edges = np.append(0, np.geomspace(first, last, 1 + int(np.ceil(np.log(last / first) / np.log(ratio)))))
    return Panels(np.repeat(np.arange(rows), len(edges) - 1), np.tile(edges[:-1], rows), np.tile(edges[1:], rows))


def refined(
    rates_at: Callable[[np.ndarray, np.ndarray], Rates], panels: Panels, temperature: Float[np.ndarray, "temperature"]
) -> tuple[Panels, Rates]:
    """Split the panels that hold more than their share of the error, until every average has converged."""
    rates = rates_at(*panels.points())
    for _ in range(_MOST_ROUNDS):
        shares, errors = _shares_and_errors(panels, rates, temperature)
        allowed, count = _allowed(_by_row(panels, shares))[panels.row], np.bincount(panels.row)[panels.row]
        is_short = _by_row(panels, errors)[panels.row] > allowed
        split = (is_short & (errors * count[:, None, None] > allowed)).any(axis=(1, 2)) & (count < _MOST_PANELS)
        if not split.any():
            break
        halves, kept = panels.halves(split), np.repeat(~split, len(_NODES))
        panels = Panels(*(np.append(old[~split], new) for old, new in zip(panels, halves, strict=True)))
        added = rates_at(*halves.points())
        rates = Rates(*(np.concatenate([old[kept], new]) for old, new in zip(rates, added, strict=True)))
    return panels, rates


def averaged(
    panels: Panels, rates: Rates, temperature: Float[AnyArray, "temperature"]
) -> tuple[Float[AnyArray, "row temperature rate"], Bool[AnyArray, "row temperature"]]:
    """The averages, and whether they have converged."""
    shares, errors = _shares_and_errors(panels, rates, temperature)
    total = _by_row(panels, shares)
    failures = _by_row(panels, 1.0 * ~rates.ok.reshape(len(panels.row), -1).all(axis=1))
    is_covered = abs(_by_row(panels, _weights(panels, constant(temperature)).sum(axis=1)) - 1) < _LEAST_COVER
    has_converged = (_by_row(panels, errors) <= _allowed(constant(total))).all(axis=-1)
    return total, has_converged & is_covered & (failures == 0)[:, None]


def scale_of(rates: Float[AnyArray, "*point rate"]) -> Float[AnyArray, "*point rate"]:
    """What an error in the elastic, inelastic and absorbed rate is measured against.

    A kind of loss that is a small part of all loss need not converge by itself, nor need rounding noise.
    """
    xp, is_loss = namespace(rates), np.array([0.0, 1.0, 1.0])
    return xp.maximum(rates, (0.1 * rates @ is_loss + 1e-14 * rates[..., 0])[..., None] * is_loss + 1e-300)


def _allowed(rates: AnyArray) -> AnyArray:
    return ALLOWED_ERROR * scale_of(rates)


def _shares_and_errors(panels: Panels, rates: Rates, temperature: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Each shaped (panel, temperature, rate)."""
    xp, count = namespace(rates, temperature), len(panels.row)
    values = xp.where(rates.ok[:, None], rates.values, 0.0).reshape(count, len(_NODES), -1)
    weights = _weights(panels, temperature)
    shares = weights.swapaxes(1, 2) @ (_TO_GAUSS_POINTS @ values)

    values, jost, weights = constant((values, rates.jost.reshape(count, len(_NODES), -1), weights))
    misfit = abs(_TO_COEFFICIENTS[-2:] @ values).mean(axis=1)
    hides_resonance = (abs(xp.angle(jost[:, 1:] * jost[:, :-1].conj())) > _LARGEST_TURN).any(axis=(1, 2))
    unseen = hides_resonance * constant(rates.most).reshape(count, -1)[:, len(_NODES) // 2]
    errors = misfit + unseen[:, None] * (values > 0).any(axis=1)
    return shares, weights.sum(axis=1)[..., None] * errors[:, None]


def _weights(panels: Panels, temperature: AnyArray) -> Float[AnyArray, "panel point temperature"]:
    """The share of the distribution at each Gauss point."""
    xp, x = namespace(temperature), panels.at(_GAUSS_POINTS)[..., None] ** 2 / temperature
    widths = np.outer(panels.high - panels.low, _GAUSS_WEIGHTS / 2)[..., None]
    return 4 / np.sqrt(np.pi) * x * xp.exp(-x) * widths / xp.sqrt(temperature)


def _by_row(panels: Panels, shares: AnyArray) -> AnyArray:
    rows = panels.row.max() + 1
    if (xp := namespace(shares)) is not np:
        return xp.zeros((rows, *shares.shape[1:])).at[panels.row].add(shares)
    total = np.zeros((rows, *shares.shape[1:]))
    np.add.at(total, panels.row, shares)
    return total
