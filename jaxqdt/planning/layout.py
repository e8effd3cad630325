"""Choosing the mesh and the channels that a range of fields and energies needs."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from jaxqdt.channels.system import Structure, System
from jaxqdt.errors import InputError
from jaxqdt.planning.grid import make_grid
from jaxqdt.planning.roughness import resolving_step
from jaxqdt.planning.sectors import make_sectors
from jaxqdt.planning.stretches import make_stretches
from jaxqdt.planning.survey import Envelope, Survey, survey
from jaxqdt.planning.thinning import choose_thinning
from jaxqdt.propagation.free_waves import tail_quadrature
from jaxqdt.propagation.settings import Settings
from jaxqdt.propagation.thinning import Thinning
from jaxqdt.running.far_zone import EMPTY
from jaxqdt.running.layout import Layout, Mesh, Radii, Range
from jaxqdt.running.solver import Solver
from jaxqdt.support.tracing import at_once

Values = tuple[tuple[str, float], ...]
Purpose = Literal["matching", "integrals", "waves", "matrices"]
_FINER_SECTORS = 3  # for integrals, since the cross-check knows a wave only at the edges of its sectors
_SAMPLED_FIELDS = 33  # at which the thresholds are looked at
_LEAST_K2 = 1e-9
_SHARED_ORDERS = (0, 2, 4, 8, 20)  # bounds on l, so that partial waves share compiled code


class Demand(NamedTuple):
    envelope: Envelope
    entrance_k2: float


_companies: dict[Structure, tuple[Structure, ...]] = {}


@contextmanager
def sharing_kernels(systems: Iterable[System]) -> Iterator[None]:
    """Within this block these systems, which must have one potential and mass, are each other's companions."""
    company = tuple(dict.fromkeys(system.structure for system in systems))
    _companies.update(dict.fromkeys(company, company))
    try:
        yield
    finally:
        for structure in company:
            _companies.pop(structure, None)


def solver_for(
    system: System,
    settings: Settings,
    fields: Range,
    energies: Range,
    companions: tuple[Structure, ...] = (),
    *,
    purpose: Purpose = "matching",
) -> Solver:
    """Lay the system out for fields in gauss, and energies in hartree from the entrance threshold.

    Args:
        companions: Solvers that name each other's structures get one envelope and, by empty closed channels, one size.
            They then share compiled kernels.
        purpose: Integrals over a level take stretches wherever they can.
            Waves and matrices need Numerov's grid out to r_max.
    """
    if system.batch_shape:
        raise InputError("arrays of parameter values need `scatter` or a plan. Give one value for each parameter.")
    structures = companions or _companies.get(system.structure, (system.structure,))
    values = system.planning_values()
    return Solver(at_once(_lay_out, system.structure, structures, values, settings, fields, energies, purpose), system)


@lru_cache(maxsize=256)
def _lay_out(
    structure: Structure,
    structures: tuple[Structure, ...],
    values: Values,
    settings: Settings,
    fields: Range,
    energies: Range,
    purpose: Purpose,
) -> Layout:
    kappa2 = {each: _thresholds(each, values, fields) for each in (structure, *structures)}
    lowest, highest = (2 * structure.mass * energy for energy in energies)
    envelope = Envelope(
        open_k2=_round_up(highest - min(part.min() for part in kappa2.values()), _LEAST_K2),
        closed_k2=_round_up(max(part.max() for part in kappa2.values()) - lowest, _LEAST_K2),
        field=float(np.copysign(_round_up(max(map(abs, fields)), 1.0), sum(fields))),
    )
    mesh = _mesh(structure, values, Demand(envelope, _round_up(highest, _LEAST_K2)), settings, purpose)

    size = max(len(each.l) for each in kappa2)
    return Layout(
        mesh,
        settings,
        fields,
        energies,
        (fields, energies),
        structures,
        dict(values),
        size,
        *_far_channels(mesh, kappa2[structure], highest, structures),
    )


def _far_channels(
    mesh: Mesh, kappa2: np.ndarray, entrance_k2: float, companions: tuple[Structure, ...]
) -> tuple[np.ndarray, bool, Thinning | None]:
    """The channels that reach r_max, whether levels can be counted, and which channels are left behind on the way."""
    # A threshold may dip between the sampled fields, and a Model's may move with its parameters.
    least = kappa2.min(axis=0) - np.abs(np.diff(kappa2, axis=0)).max(axis=0) - entrance_k2
    reaching = np.flatnonzero((least < (EMPTY / mesh.radii.r_max) ** 2) | mesh.structure.has_moving_thresholds)
    thinning = choose_thinning(mesh.stretches, least) if len(companions) == 1 else None  # or none would share a kernel
    return reaching, bool(mesh.stretches is None or kappa2.min() > -_LEAST_K2), thinning


def widened(solver: Solver, fields: Range, energies: Range | None = None) -> Solver:
    """The solver itself if it covers these ranges. Otherwise its mesh on wider ones, with its table if that does.

    The mesh has some room to spare, and a point that it does not resolve is flagged.
    """
    layout = solver.layout
    fields, energies = (
        (min(*own, *other), max(*own, *other))
        for own, other in ((layout.fields, fields), (layout.energies, energies or ()))
    )
    if (fields, energies) == (layout.fields, layout.energies):
        return solver
    kappa2 = _thresholds(solver.structure, tuple(layout.values.items()), fields)
    highest = 2 * solver.structure.mass * energies[1]
    reaching, counts_levels, thinning = _far_channels(solver.mesh, kappa2, highest, layout.companions)
    axes = layout.table_axes
    is_covered = axes and all(
        axis.holds(np.array(ends)).all() for axis, ends in zip(axes, (fields, energies), strict=True)
    )
    wider = solver.with_layout(
        fields=fields,
        energies=energies,
        reaching=reaching,
        counts_levels=counts_levels,
        thinning=thinning,
        table_axes=axes if is_covered else None,
    )
    wider.table = solver.table if is_covered else None
    return wider


@lru_cache(maxsize=1024)
def _thresholds(structure: Structure, values: Values, fields: Range) -> np.ndarray:
    """kappa^2 at the entrance threshold, (field, channel)."""
    return 2 * structure.mass * structure.frame(dict(values), np.linspace(*fields, _SAMPLED_FIELDS)).thresholds


def _round_up(value: float, least: float) -> float:
    """To a power of two, so that similar requests share a mesh."""
    return float(2 ** np.ceil(np.log2(max(value, least))))


@lru_cache(maxsize=128)
def _surveyed(structure: Structure, values: Values, envelope: Envelope, settings: Settings) -> tuple[Survey, float]:
    """A survey, and the phase of a step."""
    found, step = survey(structure, values, envelope, settings), settings.phase_step
    if not (structure.is_trusted or settings.step):
        step = resolving_step(structure, dict(values), found, step, settings.accuracy)
    return found, step


@lru_cache(maxsize=128)
def _mesh(structure: Structure, values: Values, demand: Demand, settings: Settings, purpose: Purpose) -> Mesh:
    found, step = _surveyed(structure, values, demand.envelope, settings)
    highest_wave, is_mqdt = int(structure.l.max()), settings.method == "mqdt"
    green = is_mqdt and bool(found.coupled_outside if settings.green is None else settings.green)
    matches_on_stretches = green and found.coupled_outside
    if purpose == "integrals" and matches_on_stretches:
        return _mesh(structure, values, demand, settings, "matching")

    stretches = None
    if (purpose == "matching" and matches_on_stretches) or (purpose == "integrals" and is_mqdt):
        stretches = make_stretches(structure, dict(values), found, *demand, settings.accuracy)
    if is_mqdt:
        grid = make_grid(found, structure.joins, highest_wave, step, ends_at_match=stretches is not None)
    else:
        step /= _FINER_SECTORS if purpose in ("integrals", "waves") else 1
        grid = make_sectors(found, structure.joins, highest_wave, step)  # type: ignore[assignment]

    order = next((order for order in _SHARED_ORDERS if order >= highest_wave), highest_wave)
    return Mesh(
        structure,
        Radii(found.r_min, found.r_match, found.r_max, found.length_scale),
        grid,
        stretches,
        *tail_quadrature(found.r_max, order),
        highest_order=order,
        green=green,
        is_coupled_outside=bool(found.coupled_outside),
        wavenumber_at_match=float(np.interp(found.r_match, found.r, found.wavenumber)),
        fastest_wavenumber=float(found.wavenumber.max()),
    )
