"""How far a potential's predictions can be trusted.

A potential's error budget holds two independent errors: the covariance of its parameters, and a model
error, which is the distance in field by which it misses a feature even with the best parameters.
"""

from functools import cache
from statistics import NormalDist

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.potentials.error_budget import ErrorBudget
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import Array
from jaxqdt.support.units import MEAN_LENGTH
from jaxqdt.systems.system import System

_FRACTION = 0.01  # of a standard deviation: the step of a difference
_ROUNDING = 1e-14  # an eigenvalue of the correlation matrix below this is noise
_ONE_SIGMA = 0.6827  # the probability that an error bar claims
_SEARCH_MARGIN_G = 0.5  # a root moves far less than this in a difference


def _budget(system: System) -> ErrorBudget | None:
    return getattr(system.hamiltonian, "error_budget", None)


def has_uncertainty(system: System) -> bool:
    """Whether the potential says how well its parameters are known."""
    return _budget(system) is not None


def model_error_G(system: System) -> float:
    """The error in field that no choice of the parameters removes."""
    budget = _budget(system)
    return budget.model_error_G if budget else 0.0


def _length_error_bohr(system: System) -> float:
    budget, hamiltonian = _budget(system), system.hamiltonian
    return budget.length_error_bohr if budget and hamiltonian.l[hamiltonian.entrance] == 0 else 0.0


def principal_shifts(system: System) -> list[dict[str, float]]:
    """Independent steps of one standard deviation in `system.params`. Empty without a covariance.

    The variance of a prediction is the sum of the squares of its first-order responses to them.
    """
    if (budget := _budget(system)) is None:
        return []
    names, covariance = budget.names, budget.covariance
    # The parameters differ by twenty orders of magnitude, so it is their correlation that is diagonalised.
    sigmas = np.sqrt(np.abs(np.diag(covariance)))
    units = np.where(sigmas > 0, sigmas, 1.0)
    variances, directions = np.linalg.eigh(covariance / np.outer(units, units))
    return [
        dict(zip(names, (np.sqrt(variance) * sigmas * direction).tolist(), strict=True))
        for variance, direction in zip(variances[::-1], directions.T[::-1], strict=True)
        if variance > _ROUNDING
    ]


def nudged(system: System, fraction: float) -> list[System]:
    """The system moved by a fraction of each principal shift.

    A whole standard deviation would leave the curved valley in which C6 and the walls make up for each other.
    """
    return [
        system.replace(**{name: system.params[name] + fraction * step for name, step in shift.items()})
        for shift in principal_shifts(system)
    ]


def a_sigma_bohr(
    system: System, field_G: Array, energy_uK: Array = 1e-3, settings: Settings | None = None
) -> np.ndarray:
    """The uncertainty of the scattering length, shaped as `scatter` shapes that.

    It is the distance from the computed value within which the true one lies with a chance of 68 %.
    Where a pole is closer than its own uncertainty, that is about as large as the length itself.
    """
    from jaxqdt.observables.scattering import scatter

    if not has_uncertainty(system):
        raise InputError("this potential has no covariance, so a(B) has no error bar. Use a default or a fitted one.")

    def length(system: System, shift_G: float = 0.0) -> np.ndarray:
        fields = np.asarray(field_G) + shift_G
        return np.asarray(scatter(system, fields, energy_uK, settings=settings).scattering_length_bohr)

    central, others = length(system), [length(other) for other in nudged(system, _FRACTION)]
    if model_error := model_error_G(system):
        others.append(length(system, _FRACTION * model_error))

    # Differences are taken of 1 / (a - i abar), which stays finite through a pole.
    hamiltonian = system.hamiltonian
    mean_length = MEAN_LENGTH * (2 * hamiltonian.mass * hamiltonian.defaults["C6"]) ** 0.25
    offset = 1j * mean_length ** (2 * hamiltonian.l[hamiltonian.entrance] + 1)
    size = np.abs(central - offset)
    variance = sum(np.abs(1 / (other - offset) - 1 / (central - offset)) ** 2 for other in others)
    relative = size * np.sqrt(variance) / _FRACTION  # to first order
    return np.hypot(size * relative * np.interp(relative, *_beyond_first_order()), _length_error_bohr(system))


@cache
def _beyond_first_order() -> tuple[np.ndarray, np.ndarray]:
    """First-order relative errors q of a = 1 / x, and the factors that make them hold 68 %.

    If x is off by a fraction q z, with z normal, then a is off by q z / (1 + q z).
    """
    z = np.array([NormalDist().inv_cdf(p) for p in (np.arange(2000) + 0.5) / 2000])
    q = np.geomspace(1e-3, 1e6, 400)
    factors = np.quantile(np.abs(z / (1 + q[:, None] * z)), _ONE_SIGMA, axis=1)
    return q, factors / factors[0]


def fields_where_sigma_G(
    system: System, a_bohr: float, fields: Array, energy_uK: float = 0.0, settings: Settings | None = None
) -> np.ndarray:
    """The uncertainty of each of the fields that `fields_where` found. NaN without a covariance."""
    from jaxqdt.observables.threshold import fields_where

    fields = np.asarray(fields, float)
    if not (fields.size and has_uncertainty(system)):
        return np.full(fields.shape, np.nan)
    searched = (fields.min() - _SEARCH_MARGIN_G, fields.max() + _SEARCH_MARGIN_G)

    def nearest(system: System, length: float = a_bohr) -> np.ndarray:
        found = np.asarray(fields_where(system, length, searched, energy_uK, settings=settings))
        if not found.size:
            return np.full(fields.shape, np.nan)
        closest = found[np.abs(found - fields[:, None]).argmin(axis=1)]
        return np.where(np.abs(closest - fields) < _SEARCH_MARGIN_G, closest, np.nan)

    central = nearest(system)  # again, since another range may have another grid
    variance = sum(((nearest(other) - central) / _FRACTION) ** 2 for other in nudged(system, _FRACTION))
    if length_error := _length_error_bohr(system):
        variance += ((nearest(system, a_bohr + _FRACTION * length_error) - central) / _FRACTION) ** 2
    return np.sqrt(variance + np.full(fields.shape, model_error_G(system) ** 2))
