"""Choosing the grid and the channels that a range of fields and energies needs."""

import dataclasses
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.solver.far_zone import EMPTY
from jaxqdt.solver.grid.coupled_sectors import make_coupled_sectors
from jaxqdt.solver.grid.decayed_channels import choose_dropped_channels
from jaxqdt.solver.grid.nodes import make_nodes
from jaxqdt.solver.grid.radial_grid import Domain, Grid, Radii, Range
from jaxqdt.solver.grid.roughness import resolving_step
from jaxqdt.solver.grid.scales import Envelope, Scales, affordable_radius, check_affordable, eigenvalue_range, scales
from jaxqdt.solver.grid.sectors import make_sectors
from jaxqdt.solver.propagation.dropping import DroppedChannels
from jaxqdt.solver.propagation.equations import BLOCK
from jaxqdt.solver.propagation.tail import tail_quadrature
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.support.tracing import at_once
from jaxqdt.systems.hamiltonian import Hamiltonian
from jaxqdt.systems.system import System

Values = tuple[tuple[str, float], ...]
Purpose = Literal["matching", "integrals", "waves", "matrices"]
_FINER_SECTORS = 3  # for integrals, since the cross-check knows a wave only at the edges of its sectors
_SAMPLED_FIELDS = 33  # at which the thresholds are looked at
_MOST_WEAK_TERMS = 2  # their products grow as the square of their number
_EXPANSION_ERROR = 0.1  # times the accuracy
_SHARE_FOR_ROUGHNESS = 0.3  # of the most steps; the test takes a finer grid as well
_LEAST_K2 = 1e-9
_LEAST_DIPOLAR_K2 = 1e-16  # such a tail may reach 1e8 bohr, over which even 1 nK has a thousand wavelengths
_SLOWEST_THERMAL = 0.25  # of kT
_SHARED_ORDERS = (0, 2, 4, 8, 13, 20, 30, 40)  # bounds on l, so that partial waves share compiled code


class Demand(NamedTuple):
    envelope: Envelope
    entrance_k2: float


_companies: dict[Hamiltonian, tuple[Hamiltonian, ...]] = {}


@contextmanager
def sharing_kernels(systems: Iterable[System]) -> Iterator[None]:
    """Within this block these systems, which must have one potential and mass, are each other's companions."""
    company = tuple(dict.fromkeys(system.hamiltonian for system in systems))
    _companies.update(dict.fromkeys(company, company))
    try:
        yield
    finally:
        for hamiltonian in company:
            _companies.pop(hamiltonian, None)


def solver_for(
    system: System,
    settings: Settings,
    fields: Range,
    energies: Range,
    companions: tuple[Hamiltonian, ...] = (),
    *,
    purpose: Purpose = "matching",
    temperature: float = 0.0,
) -> Solver:
    """Lay the system out for fields in gauss, and energies in hartree from the entrance threshold.

    Args:
        companions: Solvers that name each other's Hamiltonians get one envelope and, by empty closed channels,
            one size. They then share compiled kernels.
        purpose: Integrals over a level take sectors wherever they can.
            Waves and matrices need Numerov's grid out to r_max.
        temperature: The lowest kT, if the energies are those of a thermal average. Far slower waves have next to no
            weight in it, so an r^-3 tail is not followed out to their wavelength.
    """
    if system.batch_shape:
        raise InputError("arrays of parameter values need `scatter` or a plan. Give one value for each parameter.")
    hamiltonians = companions or _companies.get(system.hamiltonian, (system.hamiltonian,))
    values, slowest = system.planning_values(), max(energies[0], _SLOWEST_THERMAL * temperature)
    domain = at_once(_domain, system.hamiltonian, hamiltonians, values, settings, fields, energies, slowest, purpose)
    return Solver(domain, system)


@lru_cache(maxsize=256)
def _domain(
    hamiltonian: Hamiltonian,
    hamiltonians: tuple[Hamiltonian, ...],
    values: Values,
    settings: Settings,
    fields: Range,
    energies: Range,
    slowest: float,
    purpose: Purpose,
) -> Domain:
    kappa2 = {each: _thresholds(each, values, fields) for each in (hamiltonian, *hamiltonians)}
    lowest, highest = (2 * hamiltonian.mass * energy for energy in energies)
    least_k2 = _LEAST_DIPOLAR_K2 if hamiltonian.has_dipolar_tail else _LEAST_K2
    envelope = Envelope(
        open_k2=_round_up(highest - min(part.min() for part in kappa2.values()), least_k2),
        closed_k2=_round_up(max(part.max() for part in kappa2.values()) - lowest, _LEAST_K2),
        field=float(np.copysign(_round_up(max(map(abs, fields)), 1.0), sum(fields))),
        slowest_k2=_round_down(2 * hamiltonian.mass * slowest, least_k2) if hamiltonian.has_dipolar_tail else 0.0,
        slowest_exit_k2=_round_down(_slowest_exit_k2(kappa2.values(), lowest), _LEAST_K2),
    )
    grid = _grid(hamiltonian, values, Demand(envelope, _round_up(highest, least_k2)), settings, purpose)

    size = max(len(each.l) for each in kappa2)
    return Domain(
        grid,
        settings,
        fields,
        energies,
        (fields, energies),
        hamiltonians,
        dict(values),
        size,
        *_far_channels(grid, kappa2[hamiltonian], highest, hamiltonians),
    )


def _far_channels(
    grid: Grid, kappa2: np.ndarray, entrance_k2: float, companions: tuple[Hamiltonian, ...]
) -> tuple[np.ndarray, bool, DroppedChannels | None]:
    """The channels that reach r_max, whether levels can be counted, and which channels are left behind on the way."""
    # A threshold may dip between the sampled fields, and a Model's may move with its parameters.
    least = kappa2.min(axis=0) - np.abs(np.diff(kappa2, axis=0)).max(axis=0) - entrance_k2
    reaching = np.flatnonzero((least < (EMPTY / grid.radii.r_max) ** 2) | grid.hamiltonian.has_moving_thresholds)
    dropping = None
    if len(companions) == 1 and not grid.hamiltonian.moving_terms:  # companions would then share no kernel
        matrices = grid.hamiltonian.couplings
        dropping = choose_dropped_channels(
            grid.sectors, lambda radial: eigenvalue_range(grid.hamiltonian, radial, matrices)[0], least
        )
    return reaching, not grid.hamiltonian.is_lossy and bool(grid.sectors is None or kappa2.min() > -_LEAST_K2), dropping


def solver_for_block(solver: Solver, system: System, size: int) -> Solver:
    """The solver's grid for another block of channels, with the same radial functions and no higher wave.

    Empty channels fill it up to `size`, so that many blocks share a few compiled kernels.
    """
    domain, hamiltonian = solver.domain, system.hamiltonian
    kappa2 = _thresholds(hamiltonian, tuple(domain.values.items()), domain.fields)
    company = (hamiltonian, solver.hamiltonian)
    reaching, counts_levels, dropping = _far_channels(
        solver.grid, kappa2, 2 * hamiltonian.mass * domain.energies[1], company
    )
    changes: dict[str, Any] = {
        "reaching": reaching,
        "counts_levels": counts_levels,
        "dropping": dropping,
        "table_axes": None,
    }
    return Solver(dataclasses.replace(domain, size=size, companions=company, **changes), system)


def widened(solver: Solver, fields: Range, energies: Range | None = None) -> Solver:
    """The solver itself if it covers these ranges. Otherwise its grid on wider ones, with its table if that does.

    The grid has some room to spare, and a point that it does not resolve is flagged.
    """
    domain = solver.domain
    fields, energies = (
        (min(*own, *other), max(*own, *other))
        for own, other in ((domain.fields, fields), (domain.energies, energies or ()))
    )
    if (fields, energies) == (domain.fields, domain.energies):
        return solver
    kappa2 = _thresholds(solver.hamiltonian, tuple(domain.values.items()), fields)
    highest = 2 * solver.hamiltonian.mass * energies[1]
    reaching, counts_levels, dropping = _far_channels(solver.grid, kappa2, highest, domain.companions)
    axes = domain.table_axes
    is_covered = axes and all(
        axis.holds(np.array(ends)).all() for axis, ends in zip(axes, (fields, energies), strict=True)
    )
    wider = solver.with_domain(
        fields=fields,
        energies=energies,
        reaching=reaching,
        counts_levels=counts_levels,
        dropping=dropping,
        table_axes=axes if is_covered else None,
    )
    wider.table = solver.table if is_covered else None
    return wider


@lru_cache(maxsize=1024)
def _thresholds(hamiltonian: Hamiltonian, values: Values, fields: Range) -> np.ndarray:
    """kappa^2 at the entrance threshold, (sample, channel)."""
    params = dict(values)
    return (
        2
        * hamiltonian.reduced_mass(params)
        * hamiltonian.sampled_thresholds(params, np.linspace(*fields, _SAMPLED_FIELDS))
    )


def _round_up(value: float, least: float) -> float:
    """To a power of two, so that similar requests share a grid."""
    return float(2 ** np.ceil(np.log2(max(value, least))))


def _round_down(value: float, least: float) -> float:
    """To a power of four, or to zero."""
    return float(4 ** np.floor(np.log2(value) / 2)) if value > least else 0.0


def _slowest_exit_k2(thresholds: Iterable[np.ndarray], entrance_k2: float) -> float:
    """Among the channels that lie below the entrance anywhere in the range. It is zero if there is none."""
    gaps = [-kappa2[:, kappa2.min(axis=0) < -_LEAST_K2].max(initial=-np.inf) for kappa2 in thresholds]
    return min(gaps) + min(entrance_k2, 0.0) if np.isfinite(min(gaps)) else 0.0


@lru_cache(maxsize=128)
def _scales_and_step(
    hamiltonian: Hamiltonian, values: Values, envelope: Envelope, settings: Settings
) -> tuple[Scales, float]:
    """The scales of the problem, and the phase of a step."""
    found, step = scales(hamiltonian, values, envelope, settings), settings.phase_step
    if not (hamiltonian.is_trusted or settings.step):
        reach = max(affordable_radius(found, step, _SHARE_FOR_ROUGHNESS), 3 * found.r_match)
        near = dataclasses.replace(found, r_max=min(found.r_max, reach))
        step = resolving_step(hamiltonian, dict(values), near, step, settings.accuracy)
    return found, step


@lru_cache(maxsize=128)
def _grid(hamiltonian: Hamiltonian, values: Values, demand: Demand, settings: Settings, purpose: Purpose) -> Grid:
    found, step = _scales_and_step(hamiltonian, values, demand.envelope, settings)
    highest_wave, is_mqdt = int(hamiltonian.l.max()), settings.method == "mqdt"
    green = is_mqdt and bool(found.coupled_outside if settings.green is None else settings.green)
    matches_on_sectors = green and found.coupled_outside
    if purpose == "integrals" and matches_on_sectors:
        return _grid(hamiltonian, values, demand, settings, "matching")

    sectors = None
    is_smooth = step == settings.phase_step
    if is_smooth and ((purpose == "matching" and matches_on_sectors) or (purpose == "integrals" and is_mqdt)):
        sectors = make_sectors(hamiltonian, dict(values), found, *demand, settings.accuracy)
    if sectors is None:
        check_affordable(found, demand.envelope, settings.phase_step)
    if is_mqdt:
        nodes = make_nodes(found, hamiltonian.joins, highest_wave, step, ends_at_match=sectors is not None)
    else:
        step /= _FINER_SECTORS if purpose in ("integrals", "waves") else 1
        nodes = make_coupled_sectors(found, hamiltonian.joins, highest_wave, step)  # type: ignore[assignment]

    order = next((order for order in _SHARED_ORDERS if order >= highest_wave), highest_wave)
    return Grid(
        hamiltonian,
        Radii(found.r_min, found.r_match, found.r_max, found.length_scale),
        nodes,
        sectors,
        *tail_quadrature(found.r_max, order),
        highest_order=order,
        green=green,
        is_coupled_outside=bool(found.coupled_outside),
        wavenumber_at_match=float(np.interp(found.r_match, found.r, found.wavenumber)),
        fastest_wavenumber=float(found.wavenumber.max()),
        core=found.core,
        has_weak_curves=is_mqdt
        and _has_weak_curves(hamiltonian, dict(values), nodes, demand.envelope, settings.accuracy),
        has_strong_tail=found.has_strong_tail,
    )


def _has_weak_curves(
    hamiltonian: Hamiltonian, params: dict[str, float], nodes: Any, envelope: Envelope, accuracy: float
) -> bool:
    """Whether the terms that `expanded_numerov_matrix` leaves out add a negligible phase inside r_m."""
    is_curve, is_whole_basis = hamiltonian.is_diagonal, len(hamiltonian.l) == hamiltonian.couplings.shape[1]
    if hamiltonian.is_lossy or not is_whole_basis or (~is_curve).sum() > _MOST_WEAK_TERMS:
        return False
    inside, matrices = slice(BLOCK * nodes.inner_blocks), hamiltonian.matrices(params)
    step2 = nodes.spacing[inside] ** 2
    radial = 2 * hamiltonian.mass * step2[:, None] * np.asarray(hamiltonian.radial(params, nodes.r[inside]))
    coupling = np.abs(radial[:, ~is_curve]) @ np.abs(np.linalg.eigvalsh(matrices[~is_curve])).max(axis=1)
    parting = np.ptp(radial[:, is_curve] @ np.diagonal(matrices[is_curve], axis1=1, axis2=2), axis=1)
    weak = coupling + step2 * (envelope.open_k2 + envelope.closed_k2) / 2
    return bool(((3 * coupling + parting) * weak**2).sum() / 360 < _EXPANSION_ERROR * accuracy)
