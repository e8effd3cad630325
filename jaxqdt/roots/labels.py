"""Laying out the integrals over levels that have been found, and naming the levels."""

import numpy as np

from jaxqdt.roots.found import StateDomain
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.solver import Solver
from jaxqdt.solver.tabulation import first_guess

_WAVE_TOLERANCE = 5e-4  # of the interpolation inside r_m; the first guess of the nodes does about ten times better
_DOMINANT = 2 / 3  # a channel with less of a level than this shares the label with the next
_LABEL_RADII = 600


def domain_for_states(
    searcher: Solver, count: int, fields: tuple[float, float], energies: tuple[float, float]
) -> StateDomain:
    """For so many levels within these ranges, found on the searcher's grid."""
    own = searcher.domain
    solver = solver_for(searcher.system, own.settings, *own.grid_ranges, own.companions, purpose="integrals")
    domain = solver.with_domain(
        fields=own.fields, energies=own.energies, reaching=own.reaching, counts_levels=False, dropping=None
    ).domain
    axes = first_guess(solver, [fields, energies], _WAVE_TOLERANCE)
    return StateDomain(domain, axes if axes[0].size * axes[1].size < count else None)


def level_labels(solver: Solver, field: np.ndarray, energy: np.ndarray, norms: np.ndarray) -> tuple[str, ...]:
    """The dominant channel of each state, and its vibrational level n = -1, -2... below that channel's threshold.

    n follows from the semiclassical phase between the level and the threshold. The offsets are those of an r^-6 tail.
    A mixed level also gets its share of that channel and the next channel, which tell it from its partners.
    """
    hamiltonian, r = solver.hamiltonian, np.geomspace(solver.radii.r_min, 1e3 * solver.radii.r_max, _LABEL_RADII)
    radial = 2 * hamiltonian.mass * np.asarray(hamiltonian.radial(solver.system.params, r)).real
    labels = []
    for rotation, kappa2, weights in zip(*solver.points(field, energy), norms, strict=True):
        if not weights.max() > 0:
            labels.append("")
            continue
        channel, second = np.append(np.argsort(-weights), 0)[:2]
        k2 = -radial @ (solver.channels.couplings @ rotation[:, channel] @ rotation[:, channel])
        lost = np.sqrt(np.maximum(k2, 0)) - np.sqrt(np.maximum(k2 - kappa2[channel].real, 0))
        level = max(1, int(np.ceil(np.trapezoid(lost * r, np.log(r)) / np.pi + hamiltonian.l[channel] / 4 - 1 / 8)))
        share = weights[channel] / weights.sum()
        mixture = f" ({share:.0%} with {hamiltonian.labels[second]})" if share < _DOMINANT else ""
        labels.append(f"{hamiltonian.labels[channel]}{mixture} n=-{level}")
    return tuple(labels)
