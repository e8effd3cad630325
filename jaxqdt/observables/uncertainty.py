"""How far a potential's predictions can be trusted.

`uncertainty` carries a potential's error budget to any function of a system, to first order. Every column of error bars
comes from it.
"""

import dataclasses
from collections.abc import Callable
from functools import cache, cached_property, lru_cache
from statistics import NormalDist

import numpy as np
from jaxtyping import Float, Inexact

from jaxqdt.errors import CalculationError, InputError
from jaxqdt.observables.requests import check_system
from jaxqdt.potentials.error_budget import ErrorBudget
from jaxqdt.roots.controls import STENCIL
from jaxqdt.roots.found import FoundLevels, FoundResonances
from jaxqdt.roots.poles import poles_near, width_of
from jaxqdt.roots.states import energy_shift
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.tracing import is_traced
from jaxqdt.systems.system import System

# The steps of differences, in standard deviations. A whole one would leave the curved valley in which C6 and the walls
# make up for each other. A change of the potential itself has no noise, and can take a far shorter one.
_STEP, _NOISELESS_STEP = 1e-2, 1e-5
_ROUNDING = 1e-14  # an eigenvalue of the correlation matrix below this is noise
_ONE_SIGMA = 0.6827  # the probability that an error bar claims
_SEARCH_MARGIN_G = 0.5  # a root moves far less than this in a difference
# A width's error costs propagations for each parameter. It is given only for wide resonances of a small basis,
# and not for a list of many pairs of states.
_WIDE_G, _MOST_CHANNELS = 1e-2, 16
_WIDER = 5.0  # times the usual stencil, whose rounding errors would show in the difference of two broad widths


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Uncertain:
    """A prediction with its errors.

    Attributes:
        changes: What one standard deviation of each independent source of error does to the value.
    """

    value: Inexact[np.ndarray, "*shape"]
    changes: Inexact[np.ndarray, "source *shape"]

    @cached_property
    def sigma(self) -> Float[np.ndarray, "*shape"]:
        """For a complex value, the rms distance in the complex plane."""
        return np.where(np.isnan(self.value), np.nan, np.sqrt((np.abs(self.changes) ** 2).sum(axis=0)))[()]

    @cached_property
    def covariance(self) -> np.ndarray:
        """Shaped as the value twice over. It is Hermitian if the value is complex."""
        covariance = np.tensordot(self.changes, self.changes.conj(), (0, 0))
        return (covariance if covariance.imag.any() else covariance.real)[()]

    def __repr__(self) -> str:
        return f"{self.value} +- {self.sigma}"


def uncertainty(function: Callable[[System], AnyArray], system: System) -> Uncertain:
    """The `value` of function(system), with the `sigma` and `covariance` that the potential's errors give it.

    The errors are those behind `sigma_G`: the covariance of the parameters, mass scaling and the model error. The
    function may be any code that returns an array of fixed shape. It is called twice for each source of error, on
    systems a hundredth of a standard deviation away, so the result is of first order.

    >>> gap = qdt.uncertainty(lambda pair: pair.a_singlet_bohr - pair.a_triplet_bohr, qdt.Pair("Rb87:a", "Rb87:a"))
    >>> print(f"{gap.value:.0f} bohr, to better than 0.5: {gap.sigma < 0.5}")
    -9 bohr, to better than 0.5: True
    """
    if not callable(function):
        raise InputError(f"the function is {function!r}. Give one that takes a system, and then the system.")
    check_system(system)
    if is_traced(system):
        raise InputError("an error bar cannot be traced. Call uncertainty outside jit, vmap and grad.")
    if not has_uncertainty(system):
        raise InputError("this potential has no covariance, so there are no error bars. Use a default or a fitted one.")
    return _propagated(function, system, _STEP)


def _propagated(
    function: Callable[[System], AnyArray], system: System, step: float, known: AnyArray = None
) -> Uncertain:
    """By central differences, or by one-sided ones from a value that is `known`."""
    value = _numbers(function(system) if known is None else known)

    def at(shift: dict[str, float], fraction: float) -> np.ndarray:
        moved = {name: system.params[name] + fraction * change for name, change in shift.items()}
        if (found := _numbers(function(system.replace(**moved)))).shape != value.shape:
            raise CalculationError(
                f"the function gives the shape {value.shape}, and {found.shape} for nearby parameters. If it searches "
                "a range, move the range's ends away from what it finds."
            )
        return found

    changes = [
        (at(shift, step) - at(shift, -step)) / (2 * step) if known is None else (at(shift, step) - value) / step
        for shift in principal_shifts(system)
    ]
    return Uncertain(value[()], np.reshape(changes, (len(changes), *value.shape)))


def _numbers(result: AnyArray) -> np.ndarray:
    if hasattr(result, "columns") or (numbers := np.asarray(result)).dtype.kind not in "iufc":
        raise InputError(f"the function returns a {type(result).__name__}. Return an array, such as one column of it.")
    return numbers


def _budget(system: System) -> ErrorBudget | None:
    return getattr(system.hamiltonian, "error_budget", None)


def has_uncertainty(system: System) -> bool:
    """Whether the potential says how well its parameters are known."""
    return _budget(system) is not None


def principal_shifts(system: System) -> list[dict[str, float]]:
    """Independent steps of one standard deviation in `system.params`. Empty without a covariance."""
    if (budget := _budget(system)) is None:
        return []
    walls = dict(budget.wall_errors)
    names = list(dict.fromkeys([*budget.names, *walls]))
    covariance = np.diag([walls.get(name, 0.0) ** 2 for name in names])
    covariance[: len(budget.names), : len(budget.names)] += budget.covariance
    # The parameters differ by twenty orders of magnitude, so it is their correlation that is diagonalised.
    sigmas = np.sqrt(np.abs(np.diag(covariance)))
    units = np.where(sigmas > 0, sigmas, 1.0)
    variances, directions = np.linalg.eigh(covariance / np.outer(units, units))
    return [
        dict(zip(names, (np.sqrt(variance) * sigmas * direction).tolist(), strict=True))
        for variance, direction in zip(variances[::-1], directions.T[::-1], strict=True)
        if variance > _ROUNDING
    ]


def _length_error_bohr(system: System) -> float:
    budget, hamiltonian = _budget(system), system.hamiltonian
    return budget.length_error_bohr if budget and hamiltonian.l[hamiltonian.entrance] == 0 else 0.0


def a_sigma_bohr(
    system: System, field_G: AnyArray, energy_uK: AnyArray = 1e-3, settings: Settings | None = None
) -> np.ndarray:
    """The uncertainty of the scattering length, shaped as `scatter` shapes that.

    It is the distance from the computed value within which the true one lies with a chance of 68 %.
    Where a pole is closer than its own uncertainty, that is about as large as the length itself.
    """
    from jaxqdt.observables.scattering import scatter

    hamiltonian = system.hamiltonian
    mean_length = np.nan_to_num(hamiltonian.mean_length(hamiltonian.defaults), nan=1.0)
    offset = 1j * mean_length ** (2 * hamiltonian.l[hamiltonian.entrance] + 1)

    def inverse(system: System) -> AnyArray:
        """1 / (a - i abar), which stays finite through a pole."""
        return 1 / (np.asarray(scatter(system, field_G, energy_uK, settings=settings).scattering_length_bohr) - offset)

    found = uncertainty(inverse, system)
    size, relative = 1 / np.abs(found.value), found.sigma / np.abs(found.value)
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


def field_sigmas(find: Callable[[System, Range], AnyArray], system: System, fields: AnyArray) -> np.ndarray:
    """The uncertainty of each of some roots, where find(system, range) gives all in a range. NaN if there is none."""
    fields = np.asarray(fields, float)
    if not (fields.size and has_uncertainty(system)):
        return np.full(fields.shape, np.nan)
    found = uncertainty(lambda system: _nearest(find(system, _around(fields)), fields), system)
    return np.hypot(found.sigma, system.hamiltonian.error_budget.field_error_G)


def _around(fields: np.ndarray) -> Range:
    return fields.min() - _SEARCH_MARGIN_G, fields.max() + _SEARCH_MARGIN_G


def _nearest(found: AnyArray, fields: np.ndarray) -> np.ndarray:
    found = np.append(found, np.inf)
    closest = found[np.abs(found - fields[:, None]).argmin(axis=1)]
    return np.where(np.abs(closest - fields) < _SEARCH_MARGIN_G, closest, np.nan)


def fields_where_sigma_G(
    system: System, a_bohr: float, fields: AnyArray, energy_uK: float = 0.0, settings: Settings | None = None
) -> np.ndarray:
    """The uncertainty of each of the fields that `fields_where` found. NaN without a covariance."""
    from jaxqdt.observables.threshold import fields_where

    def find(system: System, searched: Range, length: float = a_bohr) -> AnyArray:
        return fields_where(system, length, searched, energy_uK, settings=settings)

    fields = np.asarray(fields, float)
    sigma, error = field_sigmas(find, system, fields), _STEP * _length_error_bohr(system)
    if not (fields.size and error):
        return sigma
    low, high = (_nearest(find(system, _around(fields), a_bohr + side * error), fields) for side in (-1, 1))
    return np.hypot(sigma, (high - low) / (2 * _STEP))


def _energy_shifts(found: FoundResonances | FoundLevels, field: np.ndarray) -> Callable[[System], np.ndarray]:
    """The change of each level's energy times its norm, from its wavefunction and with no new propagation."""
    solver = found.state_domain.solver(found.solver)
    return lambda system: energy_shift(found.states, solver, solver.with_system(system), field, 0 * field)


def _energy_sigmas(found: FoundResonances | FoundLevels, field: np.ndarray) -> np.ndarray:
    """Times each level's norm."""
    solver, states = found.solver, found.states
    of_parameters = _propagated(_energy_shifts(found, field), solver.system, _NOISELESS_STEP, 0.0 * field).sigma
    closed = states.norms * ~solver.channels.entrance
    in_g_waves = closed @ (solver.channels.l >= 4) / np.maximum(closed.sum(axis=1), 1e-300)
    budget = solver.hamiltonian.error_budget
    along_field = np.hypot(in_g_waves * budget.g_wave_error_G, budget.field_error_G)
    return np.hypot(of_parameters, along_field * states.zeeman.sum(axis=(1, 2)))


def level_sigma(found: FoundLevels, field: np.ndarray) -> np.ndarray:
    """In hartree."""
    if not has_uncertainty(found.solver.system):
        return np.full(len(field), np.nan)
    return _energy_sigmas(found, field) / found.states.norms.sum(axis=1)


@lru_cache(maxsize=8)
def resonance_sigmas(found: FoundResonances) -> tuple[np.ndarray, np.ndarray]:
    """Of the positions and of the widths, in gauss."""
    solver, poles = found.solver, found.poles
    width_sigma = np.full(len(found.labels), np.nan)
    if not has_uncertainty(solver.system):
        return width_sigma, width_sigma
    slope = found.states.zeeman.sum(axis=(1, 2))
    sigma = _energy_sigmas(found, poles.position.real) / np.abs(slope)

    width = width_of(poles)
    wide = np.flatnonzero((np.abs(width) > _WIDE_G) & solver.hamiltonian.has_length(found.energy))
    if wide.size and solver.size <= _MOST_CHANNELS and len(solver.domain.companions) == 1:
        stencils = found.stencils.of(wide).widened(STENCIL * found.control.scale, _WIDER)
        shifts = _energy_shifts(found, poles.position.real)
        nodes = np.prod([axis.size for axis in solver.domain.table_axes or ()])
        solver = solver.with_domain(table_axes=None) if len(stencils.owner) < nodes else solver

        def widths(system: System) -> np.ndarray:
            control = dataclasses.replace(found.control, solver=solver.with_system(system))
            return width_of(poles_near(control, stencils, (poles.position - shifts(system) / slope)[wide]))

        # The differences start from a width that is worked out as the others are. Two digits of them are sure.
        sigmas = _propagated(widths, solver.system, _STEP, widths(solver.system)).sigma
        width_sigma[wide] = [float(f"{one:.2g}") for one in sigmas]
    return sigma, width_sigma
