"""Every resonance in a range of fields."""

from typing import Any

import jax
import numpy as np

from jaxqdt.channels.system import System
from jaxqdt.errors import InputError
from jaxqdt.observables.requests import check_system, describe, read_energies, read_range
from jaxqdt.observables.result import Result, static
from jaxqdt.observables.wavefunctions import composition, level_labels
from jaxqdt.planning.roots import Root, Stencil, stencil_around
from jaxqdt.planning.searches import Target, roots_in_field, search_solver, with_derivatives
from jaxqdt.propagation.settings import Settings
from jaxqdt.running.solver import Solver
from jaxqdt.support.arrays import Array, assign, compiled_if_traced, is_traced, known_value, namespace, untraced
from jaxqdt.support.inputs import as_known
from jaxqdt.support.limits import MAX_FIELD_G
from jaxqdt.support.units import MHZ

MEAN_LENGTH = 0.4779888  # over (2 mu C6)^(1/4)
STENCIL_G = 0.05
_NARROW_G = 1e-3  # below this width, the zero lies at B0 + width to all the digits that matter


class Resonances(Result):
    """One entry for each resonance. An entry that has no meaning is NaN.

    Near a pole a = a_bg - strength / (B - B0 + i gamma / 2), where a_bg is the constant term of the expansion about
    that pole. It so includes the wings of its neighbours, and width = strength / a_bg.

    Attributes:
        zero_G: Where Re a really crosses zero. For a broad resonance this is not B0 + width.
        delta_mu_MHz_per_G: The slope of the closed-channel part of the level against the entrance threshold.
        s_res, r_star_bohr: The strength parameter abar / R*, and R* = 1 / (2 mu strength delta_mu).
        gamma_inel_G, a_res_bohr: With loss, the full width in field and the resonant length 2 |strength / gamma|.
        sigma_G: The uncertainty of the position, if the potential comes from a fit.
        label: The dominant closed channel, and the level counted down from its threshold.
    """

    field_G: Array
    width_G: Array
    a_bg_bohr: Array
    strength_bohr_G: Array
    zero_G: Array
    delta_mu_MHz_per_G: Array
    s_res: Array
    r_star_bohr: Array
    gamma_inel_G: Array
    a_res_bohr: Array
    sigma_G: Array
    label: tuple[str, ...] = static()
    about: tuple[tuple[str, Any], ...] = static()

    def __len__(self) -> int:
        return len(self.label)


def resonances(
    system: System, field_G: tuple[float, float], energy_uK: Array = 0.0, *, settings: Settings | None = None
) -> Resonances:
    """Find all resonances from field_G[0] to field_G[1], with no grid and no guess.

    At zero energy a resonance is where a level crosses the entrance threshold. At a higher energy it is where the
    phase shift passes pi/2, which is the peak of |T|^2. The results can be differentiated, but not compiled with jit,
    since their number is not known beforehand.

    >>> resonances(qdt.Pair("Rb85:2,-2", "Rb85:2,-2"), field_G=(100, 200)).field_G.round(2)
    array([155.21])
    """
    searcher, roots, energy = _search(system, field_G, energy_uK, settings)
    known_energy = searcher.energies[0]
    if not roots:
        return Resonances(*[np.zeros(0)] * 11, (), describe(searcher))  # type: ignore[call-arg, arg-type]

    solver = with_derivatives(searcher, system, energy)
    stencil, guess = stencil_around(roots, STENCIL_G, *searcher.fields)
    pole, residue, background = _expand(solver, stencil, guess, energy)
    xp, field, energies = namespace(pole), pole.real, energy + np.zeros(len(roots))
    structure, l = solver.structure, solver.structure.l[system.entrance]
    # At threshold the long-range tail makes a infinite for every other wave.
    has_length = known_energy > 0 or l == 0 or (l == 1 and not structure.spin_spin)
    strength, a_bg = (-residue.real, background.real) if has_length else (np.full(len(roots), np.nan),) * 2

    norms, zeeman = composition(solver, field, energies)
    is_closed = 1.0 - solver.channels.entrance
    closed = norms * is_closed
    delta_mu = _ratio(zeeman @ is_closed @ is_closed, closed.sum(axis=1))
    r_star = _ratio(1.0, 2 * structure.mass * strength * delta_mu) if l == 0 else np.full(len(roots), np.nan)
    mean_length = MEAN_LENGTH * (2 * structure.mass * system.params.get("C6", np.nan)) ** 0.25
    gamma = xp.where(guess.imag == 0, np.nan, 2 * abs(pole.imag))
    return Resonances(
        field_G=field,
        width_G=_ratio(strength, a_bg),
        a_bg_bohr=a_bg,
        strength_bohr_G=strength,
        zero_G=_zeros(solver, pole, strength, a_bg, energy),
        delta_mu_MHz_per_G=delta_mu / MHZ,
        s_res=_ratio(mean_length, r_star),
        r_star_bohr=r_star,
        gamma_inel_G=gamma,
        a_res_bohr=_ratio(2 * abs(residue), gamma) if has_length else strength,
        sigma_G=_uncertainty(searcher, stencil, guess, known_energy),
        label=level_labels(searcher, guess.real, untraced(energies), untraced(closed)),
        about=describe(searcher),
    )


def pole_fields(
    system: System, field_G: tuple[float, float], energy_uK: float, settings: Settings | None
) -> np.ndarray:
    """The positions alone, for a plot."""
    return np.array([root.position.real for root in _search(system, field_G, energy_uK, settings)[1]])


def _search(
    system: System, field_G: Any, energy_uK: Array, settings: Settings | None
) -> tuple[Solver, list[Root], Array]:
    check_system(system)
    low, high = read_range(field_G)
    if np.ndim(energy_uK):
        raise InputError("energy_uK is an array. Give one energy for each search.")
    energy = 0.0 * energy_uK if known_value(energy_uK) == 0 else read_energies(system, energy_uK)
    known = float(as_known(energy, "energy_uK"))
    searcher = search_solver(system, settings, (low - STENCIL_G, high + STENCIL_G), (known, known))
    return searcher, roots_in_field(searcher, Target(), [low, high], known), energy


@compiled_if_traced()
def _ratio(top: Array, bottom: Array) -> Array:
    """NaN where it has no meaning, without letting that NaN into the derivatives of other entries."""
    xp = namespace(top, bottom)
    valid = xp.isfinite(top) & xp.isfinite(bottom) & (bottom != 0)
    return xp.where(valid, xp.where(valid, top, 0) / xp.where(valid, bottom, 1), np.nan)


def _length_parts(solver: Solver, field: Array, energy: Array) -> tuple[Array, Array]:
    """The numerator and denominator of a, in the shape of field."""
    energies = energy + np.zeros(field.size)
    response = solver.respond(field.ravel(), energies)
    power = 2 * solver.structure.l[solver.structure.entrance] + 1
    parts = (
        -response.amplitudes[:, solver.structure.entrance] / solver.wavenumber(energies) ** power,
        response.denominator,
    )
    is_lossless = untraced(solver.is_lossless(field.ravel(), energies))
    numerator, denominator = ((part.real + 1j * ~is_lossless * part.imag).reshape(field.shape) for part in parts)
    return numerator, denominator


def _expand(solver: Solver, stencil: Stencil, guess: np.ndarray, energy: Array) -> tuple[Array, Array, Array]:
    """The complex poles of a, their residues and the constant terms."""
    numerator, denominator = _length_parts(solver, stencil.nodes, energy)
    pole = stencil.polish(denominator, guess)
    top, top_slope, _ = stencil.taylor(numerator, pole)
    _, slope, curvature = stencil.taylor(denominator, pole)
    return pole, top / slope, (top_slope - top * curvature / slope) / slope


def _zeros(solver: Solver, pole: Array, strength: Array, a_bg: Array, energy: Array) -> Array:
    """The zero of Re a that belongs to each pole, which may lie outside the range searched."""
    xp, width = namespace(pole), _ratio(strength, a_bg)
    discriminant = 1 - 4 * _ratio(pole.imag, width) ** 2
    exists = untraced(discriminant) > 0  # strong loss keeps Re a from reaching zero
    zero = xp.where(
        exists, pole.real + xp.where(exists, width, 0) * (1 + xp.sqrt(xp.where(exists, discriminant, 1))) / 2, np.nan
    )
    broad = np.flatnonzero(exists & (np.abs(untraced(width)) > _NARROW_G))
    if not broad.size:
        return zero

    origin, x = untraced(pole.real)[broad], untraced(zero)[broad]
    # The zero lies on the side that the width points to, not far past it, and on this side of zero field.
    ends = np.sort([origin + 0.02 * (x - origin), origin + 3 * (x - origin)], axis=0)
    ends = np.clip(ends, np.where(origin < 0, -MAX_FIELD_G / 10, 0), np.where(origin < 0, 0, MAX_FIELD_G / 10))
    x, step = np.clip(x, *ends), 1e-4 * np.minimum(np.abs(x - origin), 10)

    def newton_step(using: Solver, at: np.ndarray, index: np.ndarray, energy: Array) -> Array:
        nodes = at[:, None] + step[index, None] * np.array([-1, 1])
        if nodes.min() < using.fields[0] or nodes.max() > using.fields[1]:
            using = Solver(using.system, using.settings, (ends.min() - 1e-3, ends.max() + 1e-3), using.energies)
        numerator, denominator = _length_parts(using, nodes, energy)
        # Without its own pole, a is nearly a straight line.
        below, above = ((numerator / denominator).real * (nodes - origin[index, None])).T
        return -step[index] * (above + below) / untraced(above - below)

    plain = (
        solver
        if not is_traced(pole)
        else Solver(untraced(solver.system), solver.settings, solver.fields, solver.energies)
    )
    active, converged = np.arange(len(broad)), np.zeros(len(broad), bool)
    for _ in range(10):
        change = newton_step(plain, x[active], active, untraced(energy))
        moved = np.clip(x[active] + change, *ends[:, active])
        converged[active] = np.abs(change) < 3 * step[active]
        stuck, x[active] = moved == x[active], moved
        if not (active := active[~converged[active] & ~stuck]).size:
            break
    if is_traced(pole):
        x = x + newton_step(solver, x, np.arange(len(broad)), energy)
    return assign(zero, broad, xp.where(converged, x, np.nan))


def _uncertainty(solver: Solver, stencil: Stencil, guess: np.ndarray, energy: float) -> np.ndarray:
    """A fitted potential's covariance, carried to the positions."""
    potential = getattr(solver.structure, "potential", None)
    record = potential.document.get("fit", {}) if potential else {}
    if "covariance" not in record:
        return np.full(len(guess), np.nan)
    names = record["covariance_of"]
    solver.system.replace(**dict.fromkeys(names, 0.0))  # refuses a name that is no parameter

    def positions(values: Array) -> Array:
        system = solver.system.replace(**dict(zip(names, values, strict=True)))
        return _expand(with_derivatives(solver, system), stencil, guess, energy)[0].real

    slopes = np.asarray(jax.jacfwd(positions)(np.array([solver.system.params[name] for name in names])))
    return np.sqrt(np.einsum("ri,ij,rj->r", slopes, record["covariance"], slopes))
