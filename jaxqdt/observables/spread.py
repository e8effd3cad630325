"""The uncertainty that a potential's error budget leaves in resonances and levels that have been found."""

from functools import lru_cache

import numpy as np

from jaxqdt.observables.uncertainty import has_uncertainty, model_error_G, nudged
from jaxqdt.roots.found import FoundLevels, FoundResonances, StateDomain
from jaxqdt.roots.poles import expand
from jaxqdt.roots.states import States, energy_shift
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import ratio

_FRACTION = 1e-3  # of a standard deviation: the step of a difference
_WIDTH_FRACTION = 1e-2  # a width has fewer digits to spare
# A width's error costs propagations for each parameter. It is given only for wide resonances of a small basis,
# and not in a survey of many states.
_WIDE_G, _MOST_CHANNELS = 1e-2, 16


def _nudged(solver: Solver, fraction: float = _FRACTION) -> list[Solver]:
    return [solver.with_system(system) for system in nudged(solver.system, fraction)]


def _energy_shifts(matcher: Solver, domain: StateDomain, states: States, field: np.ndarray) -> np.ndarray:
    """For one standard deviation along each principal axis, times the norm: (axis, state)."""
    solver = domain.solver(matcher)
    shifts = [energy_shift(states, solver, other, field, 0 * field) for other in _nudged(solver)]
    return np.reshape(shifts, (-1, len(field))) / _FRACTION


def _model_errors_G(solver: Solver, states: States) -> np.ndarray:
    norms = states.norms * ~solver.channels.entrance
    in_g_waves = norms @ (solver.channels.l >= 4) / np.maximum(norms.sum(axis=1), 1e-300)
    return np.hypot(model_error_G(solver.system), in_g_waves * solver.hamiltonian.error_budget.g_wave_error_G)


@lru_cache(maxsize=8)
def resonance_sigmas(found: FoundResonances) -> tuple[np.ndarray, np.ndarray]:
    """Of the positions and of the widths, in gauss."""
    system, poles = found.solver.system, found.poles
    width_sigma = np.full(len(found.labels), np.nan)
    if not has_uncertainty(system):
        return width_sigma, width_sigma
    moves = -_energy_shifts(found.solver, found.state_domain, found.states, poles.position.real)
    moves /= found.states.zeeman.sum(axis=(1, 2))
    sigma = np.hypot(np.linalg.norm(moves, axis=0), _model_errors_G(found.solver, found.states))

    width = -ratio(poles.residue.real, poles.background.real)
    wide = np.flatnonzero((np.abs(width) > _WIDE_G) & system.hamiltonian.has_length(found.energy))
    if wide.size and len(moves) and found.solver.size <= _MOST_CHANNELS and len(found.solver.domain.companions) == 1:
        stencils, solver = found.stencils.of(wide), found.solver
        nodes = np.prod([axis.size for axis in solver.domain.table_axes or ()])
        solver = solver.with_domain(table_axes=None) if len(stencils.owner) < nodes else solver
        others = [
            expand(other, stencils, poles.position[wide] + _WIDTH_FRACTION * move[wide], found.energy)
            for other, move in zip(_nudged(solver, _WIDTH_FRACTION), moves, strict=True)
        ]
        changes = [-other.residue.real / other.background.real - width[wide] for other in others]
        # Further digits would be those of the difference, and not of the error bar.
        width_sigma[wide] = [float(f"{change:.2g}") for change in np.linalg.norm(changes, axis=0) / _WIDTH_FRACTION]
    return sigma, width_sigma


def level_sigma(found: FoundLevels, field: np.ndarray) -> np.ndarray:
    """In hartree. The model error is a distance in field, which each level's slope turns into an energy."""
    if not has_uncertainty(found.solver.system):
        return np.full(len(field), np.nan)
    shifts = np.linalg.norm(_energy_shifts(found.solver, found.state_domain, found.states, field), axis=0)
    along_field = _model_errors_G(found.solver, found.states) * found.states.zeeman.sum(axis=(1, 2))
    return np.hypot(shifts, along_field) / found.states.norms.sum(axis=1)
