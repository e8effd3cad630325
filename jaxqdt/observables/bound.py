"""Levels below the entrance threshold."""

from typing import Any

import numpy as np

from jaxqdt.channels.system import System
from jaxqdt.errors import InputError
from jaxqdt.observables.requests import check_system, describe, extent, read_fields
from jaxqdt.observables.result import Result, static
from jaxqdt.observables.wavefunctions import composition, level_labels, quadrature
from jaxqdt.planning.roots import Root, stencil_around
from jaxqdt.planning.searches import roots_in_kappa, search_solver, with_derivatives
from jaxqdt.propagation.settings import Settings
from jaxqdt.running.solver import Solver
from jaxqdt.support.arrays import Array, namespace, untraced
from jaxqdt.support.inputs import as_known, as_real
from jaxqdt.support.limits import MAX_DEPTH_MHZ, check_points
from jaxqdt.support.units import MHZ

_MOST_FIELDS = 20_000


class Levels(Result):
    """One entry for each level at each field, deepest first.

    Attributes:
        energy_MHz: From the entrance threshold, so negative.
        closed_fraction: The probability outside the entrance channel.
        moment_MHz_per_G: dE/dB against the entrance threshold: the atoms' magnetic moment less the molecule's.
        width_MHz: The decay width, where a lower channel is open. Otherwise NaN.
        label: The dominant channel, and the level counted down from its threshold.
        r_bohr, weights_bohr, wavefunctions: If asked for: radii, their quadrature weights, and the normalised
            components (level, r, channel).
    """

    field_G: Array
    energy_MHz: Array
    closed_fraction: Array
    moment_MHz_per_G: Array
    width_MHz: Array
    label: tuple[str, ...] = static()
    about: tuple[tuple[str, Any], ...] = static()
    r_bohr: Array = None
    weights_bohr: Array = None
    wavefunctions: Array = None
    _hidden = ("r_bohr", "weights_bohr", "wavefunctions")

    def __len__(self) -> int:
        return len(self.label)


def bound_levels(
    system: System,
    field_G: Array = 0.0,
    *,
    depth_MHz: float,
    wavefunctions: bool = False,
    settings: Settings | None = None,
) -> Levels:
    """Find every level from the entrance threshold down to depth_MHz, at each field.

    The results can be differentiated, but not compiled with jit, since their number is not known beforehand.

    >>> bound_levels(qdt.Pair("Rb85:2,-2", "Rb85:2,-2"), 160.0, depth_MHz=300).energy_MHz.round(1).tolist()
    [-225.1, -0.2]
    """
    check_system(system)
    field = read_fields(field_G).ravel()
    check_points(field.size, _MOST_FIELDS)
    depth = MHZ * as_known(as_real(depth_MHz, "depth_MHz", most=MAX_DEPTH_MHZ), "depth_MHz")
    if depth.ndim or depth <= 0:
        raise InputError(f"depth_MHz is {depth_MHz}. Give one positive depth below the threshold.")
    known = as_known(field, "field_G")
    searcher = search_solver(system, settings, extent(known, (0, 0)), (-float(depth), 0.0))
    roots = sorted(roots_in_kappa(searcher, known, float(depth)), key=lambda root: (root.search, -root.position.real))
    if not roots:
        return Levels(*[np.zeros(0)] * 5, (), describe(searcher))  # type: ignore[call-arg, arg-type]

    solver = with_derivatives(searcher, system, field)
    field = field[np.array([root.search for root in roots])]
    energy = polish_levels(solver, field, roots)
    norms, zeeman = composition(solver, field, energy.real)
    total, decays = norms.sum(axis=1), np.array([root.position.imag != 0 for root in roots])
    return Levels(
        field,
        energy.real / MHZ,
        (norms * ~solver.channels.entrance).sum(axis=1) / total,
        zeeman.sum(axis=(1, 2)) / total / MHZ,
        namespace(energy).where(decays, 2 * abs(energy.imag) / MHZ, np.nan),
        level_labels(searcher, untraced(field), untraced(energy.real), untraced(norms)),
        describe(searcher),
        *(normalised_waves(solver, field, energy.real) if wavefunctions else ()),
    )


def polish_levels(solver: Solver, field: Array, roots: list[Root]) -> Array:
    """Complex energies, from roots in kappa."""
    mass = solver.structure.mass
    deepest = np.sqrt(-2 * mass * solver.energies[0])
    stencil, guess = stencil_around(roots, 2e-3 / solver.survey.length_scale, 0.0, deepest)
    fields = field[np.arange(len(roots)).repeat(stencil.size)]
    values = solver.respond(fields, -(stencil.nodes.ravel() ** 2) / (2 * mass)).denominator.reshape(len(roots), -1)
    return -(stencil.polish(values.real + 1j * (guess.imag != 0)[:, None] * values.imag, guess) ** 2) / (2 * mass)


def normalised_waves(solver: Solver, field: Array, energy: Array) -> tuple[np.ndarray, np.ndarray, Array]:
    """Radii, weights and real components (level, r, channel), positive at their largest. Open channels are left out."""
    r, weights = quadrature(solver)
    r, weights = np.append(r, solver.layout.tail_r[1:]), np.append(weights, solver.layout.tail_weights[1:])
    wave = solver.waves(field, energy)
    xp = namespace(wave)
    values = xp.concatenate(wave, axis=1) * (solver.points(field, energy).kappa2 > 0)[:, None]
    flat = values.reshape(len(values), -1)
    values = (values / flat[np.arange(len(flat)), np.abs(untraced(flat)).argmax(axis=1), None, None]).real
    keep = (r <= solver.survey.r_max) | (np.abs(untraced(values)).max(axis=(0, 2)) > 1e-9)
    return r[keep], weights[keep], values[:, keep] / xp.sqrt((weights @ values**2).sum(axis=1))[:, None, None]
