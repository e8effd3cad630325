"""Two atoms on one curve, which is all there is when either of them has no electron spin.

No spin changes in such a collision, and the field shifts the pair and its levels alike. The nuclear spins only decide
which partial waves the atoms may meet in.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from jaxqdt.atoms.isotopes import reduced_mass
from jaxqdt.atoms.states import are_identical
from jaxqdt.potentials.isotope_walls import GROUND
from jaxqdt.potentials.library import Potential
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.limits import check_size
from jaxqdt.systems.atom_pair import AtomPairHamiltonian, Channel
from jaxqdt.systems.hamiltonian import Asymptote


@dataclass(frozen=True, eq=False, kw_only=True)
class SpinlessHamiltonian(AtomPairHamiltonian):
    def radial(self, params: Mapping[str, AnyArray], r: np.ndarray) -> AnyArray:
        return self.curves.curve(GROUND, params, r)[:, None]

    def asymptote(self, params: Mapping[str, AnyArray], field: AnyArray) -> Asymptote:
        xp, size = namespace(field), len(self.channels)
        return Asymptote(xp.broadcast_to(np.eye(size), (*field.shape, size, size)), xp.zeros((*field.shape, size)))


@lru_cache(maxsize=256)
def spinless_hamiltonian(entrance: Channel, lmax: int | None, potential: Potential) -> SpinlessHamiltonian:
    """With `lmax` it holds the other waves of the entrance's parity and projection, which nothing couples."""
    a, b, l, ml = entrance
    check_size(0, lmax or l)
    waves = [l] if lmax is None else [wave for wave in range(l % 2, lmax + 1, 2) if wave >= abs(ml)]
    channels = tuple(entrance._replace(l=wave) for wave in waves)
    curves = potential.curves(a.atom, b.atom)
    return SpinlessHamiltonian(
        mass=reduced_mass(a.atom, b.atom),
        couplings=np.eye(len(waves))[None],
        l=np.array(waves),
        entrance=waves.index(l),
        labels=tuple(map(str, channels)),
        internal_state=np.zeros(len(waves), int),
        identical=are_identical(a, b),
        defaults=curves.defaults,
        joins=curves.joins,
        r_start=curves.r_start,
        is_trusted=curves.is_trusted,
        potential=potential,
        curves=curves,
        channels=channels,
        lmax=lmax,
    )
