"""Two atoms in a chosen entrance channel. It stands above the solver, which its scattering lengths need."""

import os
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, Self

import jax
import numpy as np

from jaxqdt.atoms.isotopes import isotope
from jaxqdt.atoms.states import State, is_allowed, parse_pair
from jaxqdt.errors import InputError
from jaxqdt.potentials import notices
from jaxqdt.potentials.isotope_walls import GROUND, SPINS, wall_name
from jaxqdt.potentials.library import Potential, load_potential
from jaxqdt.roots import wall_shift
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.inputs import as_whole
from jaxqdt.systems.alkali import alkali_hamiltonian
from jaxqdt.systems.atom_pair import AtomPairHamiltonian, Channel
from jaxqdt.systems.spinless import spinless_hamiltonian
from jaxqdt.systems.system import System


class Pair(System):
    """Two atoms that collide in the given states.

    Args:
        state_a, state_b: As "Rb85:2,-2" (isotope, f, m_f) or "Li6:a". An atom without electron spin needs no state,
            as in "Yb174", and nor does its partner. Two fermions of one isotope are then in different spin states.
        l, ml: The entrance partial wave. l defaults to 0, or to 1 for fermions in one state.
        lmax: Adds the spin-spin interaction and every wave of the parity of l up to lmax.
        potential: A built-in name or a potential file. The default is the best one for these elements.
        keep: The pairs of states to keep besides the entrance. All by default.

    `params` holds the potential's parameters in atomic units, and `replace` changes them.

    >>> Pair("Rb85:2,-2", "Rb85:2,-2", potential="Rb2")
    Pair(Rb85:2,-2 Rb85:2,-2 l=0 ml=0, 5 channels, potential Rb2, published)
    """

    _hamiltonian: AtomPairHamiltonian

    def __init__(
        self,
        state_a: str,
        state_b: str,
        *,
        l: int | None = None,
        ml: int = 0,
        lmax: int | None = None,
        potential: "str | os.PathLike[str] | Potential | None" = None,
        keep: Iterable[tuple[str, str]] | None = None,
    ) -> None:
        a, b = parse_pair(state_a, state_b)
        l = int(not is_allowed(a, b, 0)) if l is None else as_whole(l, "l")
        if l < 0 or abs(as_whole(ml, "ml")) > l:
            raise InputError(f"there is no partial wave l = {l}, ml = {ml}. Give l >= 0 and ml from -l to l.")
        if not is_allowed(a, b, l):
            kind, choices = ("bosons", "0, 2, 4") if a.atom.is_boson else ("fermions", "1, 3, 5")
            raise InputError(f"two {kind} in the state {a} cannot collide with l = {l}. Choose l = {choices}...")
        if lmax is not None and as_whole(lmax, "lmax") < l:
            raise InputError(f"lmax = {lmax} leaves out the entrance wave. Give lmax >= {l}.")
        kept = None if keep is None else frozenset(frozenset(parse_pair(*states)) for states in keep)
        loaded = _with_known_length(load_potential(potential, a.atom, b.atom))
        self.params = {name: np.float64(value) for name, value in loaded.parameters(a.atom, b.atom).items()}
        self._hamiltonian = _hamiltonian_of(Channel(a, b, l, int(ml)), lmax, loaded, kept)
        notices.announce(loaded, lmax)

    def replace(self, **values: AnyArray) -> Self:
        """A copy with other parameter values, in atomic units.

        a_singlet and a_triplet move that curve's inner wall to give this scattering length, with as many bound levels
        as the published curve has. So does `a` for atoms without electron spin. Every other parameter, C6 included,
        leaves the walls' shifts as they are.
        """
        lengths = self._hamiltonian.curves.lengths
        pair: Any = super().replace(**{name: value for name, value in values.items() if name not in lengths})
        for name, spin in lengths.items():
            if name in values:
                if wall_name(spin) in values:
                    raise InputError(f"{name} and {wall_name(spin)} both move one wall. Give one of them.")
                pair = wall_shift.with_scattering_length(pair, spin, values[name])
        return pair

    @property
    def a_singlet_bohr(self) -> AnyArray:
        return self._length("singlet")

    @property
    def a_triplet_bohr(self) -> AnyArray:
        return self._length("triplet")

    @property
    def a_bohr(self) -> AnyArray:
        """The s-wave scattering length of atoms without electron spin, at zero energy."""
        return self._length(GROUND)

    def _length(self, spin: str) -> AnyArray:
        curves = self._hamiltonian.curves
        if spin not in curves.spins:
            choices = " or ".join(f"{name}_bohr" for name in curves.lengths)
            raise AttributeError(f"these atoms have no {spin} curve. Use {choices}, or `scatter`.")
        return wall_shift.scattering_length(self, spin)

    def _settable(self) -> list[str]:
        return [*self._hamiltonian.curves.lengths, *self.params]

    def with_wave(self, l: int, ml: int) -> Self | None:
        hamiltonian = self._hamiltonian
        entrance = hamiltonian.channels[self.entrance]._replace(l=l, ml=ml)
        if not is_allowed(entrance.a, entrance.b, l):
            return None
        lmax = None if hamiltonian.lmax is None else max(hamiltonian.lmax, l)
        return self.of(_hamiltonian_of(entrance, lmax, hamiltonian.potential, hamiltonian.kept), self.params)

    def __repr__(self) -> str:
        size, potential = len(self.channels), self._hamiltonian.potential
        basis = f"{self.channels[self.entrance]}, {size} channel{'s' * (size > 1)}"
        return f"Pair({basis}, potential {potential.name}, {potential.standing})"


def _hamiltonian_of(
    entrance: Channel, lmax: int | None, potential: Potential, kept: frozenset[frozenset[State]] | None
) -> AtomPairHamiltonian:
    if potential.spins == SPINS:
        return alkali_hamiltonian(entrance, lmax, potential, kept)
    if kept and kept != {frozenset(entrance[:2])}:
        raise InputError(f"{entrance.a} + {entrance.b} is coupled to no other states. Leave keep out.")
    return spinless_hamiltonian(entrance, lmax, potential)


@lru_cache(maxsize=16)
def _with_known_length(potential: Potential) -> Potential:
    """With the wall moved to give the [known_length] of its file, unless a fit has placed the wall since."""
    known = potential.document.get("known_length")
    if known is None or "adjusted" in potential.document:
        return potential
    a, b = (isotope(name).name for name in known["atoms"])
    unmoved = Potential(potential.name, potential.document | {"adjusted": {"atoms": [a, b]}})
    with notices.silenced(), jax.ensure_compile_time_eval():
        wall = float(Pair(a, b, potential=unmoved).replace(a=known["a_bohr"]).params["wall"])
    return Potential(potential.name, potential.document | {"adjusted": {"atoms": [a, b], "wall": wall}})
