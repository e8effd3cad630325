"""The channels of two alkali atoms in a magnetic field."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from jaxqdt.atoms.isotopes import Isotope, reduced_mass
from jaxqdt.atoms.states import State, breit_rabi, breit_rabi_bend, is_allowed, states_of
from jaxqdt.errors import InputError
from jaxqdt.potentials.curves import SPINS
from jaxqdt.potentials.library import Potential
from jaxqdt.support.arrays import AnyArray, fused, namespace
from jaxqdt.support.limits import check_size
from jaxqdt.systems import spin_operators
from jaxqdt.systems.atom_pair import AtomPairHamiltonian, Channel
from jaxqdt.systems.hamiltonian import Asymptote, PowerLaw


@dataclass(frozen=True, eq=False, kw_only=True)
class AlkaliHamiltonian(AtomPairHamiltonian):
    overlaps: np.ndarray  # (basis function, channel, m_s of a, m_s of b)

    def radial(self, params: Mapping[str, AnyArray], r: np.ndarray) -> AnyArray:
        terms = [self.curves.curve(spin, params, r) for spin in SPINS]
        if self.curves.has_hyperfine:
            terms.append(_hyperfine_unit(*self.atoms) * self.curves.hyperfine_change(params, r))
        if self.lmax is not None:
            terms.append(self.curves.spin_spin(params, r))
        return namespace(params).stack(terms, axis=-1)

    @cached_property
    def tail_powers(self) -> np.ndarray:
        return np.array([6.0, 6.0] + [np.inf] * self.curves.has_hyperfine + [3.0] * (self.lmax is not None))

    def tail(self, params: Mapping[str, AnyArray]) -> PowerLaw:
        """The dispersion. The weak spin-spin term and retardation come on top of it."""
        return PowerLaw(6.0, params["C6"])

    def asymptote(self, params: Mapping[str, AnyArray], field: AnyArray) -> Asymptote:
        return self._asymptote(field)

    @fused(0)
    def _asymptote(self, field: AnyArray) -> Asymptote:
        energy_a, spin_a = breit_rabi([channel.a for channel in self.channels], field)
        energy_b, spin_b = breit_rabi([channel.b for channel in self.channels], field)
        rotation = sum(
            self.overlaps[..., i, j] * (spin_a[..., i] * spin_b[..., j])[..., None, :] for i in (0, 1) for j in (0, 1)
        )
        energy = energy_a + energy_b
        return Asymptote(rotation, energy - energy[..., self.entrance, None])


def _hyperfine_unit(a: Isotope, b: Isotope) -> float:
    """The energy that leaves the hyperfine matrix of order one, as the other couplings are."""
    return abs(a.hyperfine) + abs(b.hyperfine)


@lru_cache(maxsize=256)
def alkali_hamiltonian(
    entrance: Channel, lmax: int | None, potential: Potential, kept: frozenset[frozenset[State]] | None
) -> AlkaliHamiltonian:
    a, b, l, ml = entrance
    check_size(0, lmax or l)
    waves = [(l, ml)] if lmax is None else [(n, m) for n in range(l % 2, lmax + 1, 2) for m in range(-n, n + 1)]
    total_m = a.m + b.m + ml
    channels = _channels(entrance, waves, total_m)
    check_size(len(channels), 0)
    if kept is not None:
        if missing := kept - {frozenset(channel[:2]) for channel in channels}:
            choices = "; ".join(dict.fromkeys(f"{channel.a} {channel.b}" for channel in channels))
            raise InputError(f"{' '.join(map(str, next(iter(missing))))} is not coupled. Keep some of {choices}.")
        channels = [channel for channel in channels if frozenset(channel[:2]) in kept | {frozenset((a, b))}]

    states = spin_operators.product_states(a.atom, b.atom, waves, total_m)
    singlet = spin_operators.singlet_projector(states)
    basis, is_singlet = _spin_basis(states, singlet, entrance)
    couplings = [np.diag(is_singlet), np.diag(1 - is_singlet)]
    curves = potential.curves(a.atom, b.atom)
    if curves.has_hyperfine:
        hyperfine = spin_operators.hyperfine(states, a.atom, b.atom) / _hyperfine_unit(a.atom, b.atom)
        couplings.append(basis.T @ hyperfine @ basis)
    if lmax is not None:
        couplings.append(basis.T @ spin_operators.spin_spin(states) @ basis)

    pairs = [frozenset(channel[:2]) for channel in channels]
    return AlkaliHamiltonian(
        mass=reduced_mass(a.atom, b.atom),
        couplings=np.stack(couplings),
        l=np.array([channel.l for channel in channels]),
        entrance=next(i for i, channel in enumerate(channels) if pairs[i] == {a, b} and channel[2:] == (l, ml)),
        labels=tuple(map(str, channels)),
        internal_state=np.array([pairs.index(pair) for pair in pairs]),
        identical=a == b,
        defaults=curves.defaults,
        joins=curves.joins,
        r_start=curves.r_start,
        is_trusted=curves.is_trusted,
        bends=tuple(breit_rabi_bend(state) for state in (a, b) if abs(state.m) < state.atom.nuclear_spin),
        potential=potential,
        curves=curves,
        channels=tuple(channels),
        overlaps=_overlaps(channels, states, basis),
        lmax=lmax,
        kept=kept,
    )


def _channels(entrance: Channel, waves: list[tuple[int, int]], total_m: float) -> list[Channel]:
    """Every channel with the entrance's M_J, in order of partial wave."""
    alike = entrance.a.atom == entrance.b.atom
    pairs = [
        (a, b)
        for (i, a), (j, b) in product(enumerate(states_of(entrance.a.atom)), enumerate(states_of(entrance.b.atom)))
        if i <= j or not alike
    ]
    return [
        Channel(a, b, l, ml) for l, ml in waves for a, b in pairs if a.m + b.m + ml == total_m and is_allowed(a, b, l)
    ]


def _spin_basis(
    states: list[spin_operators.Product], singlet: np.ndarray, entrance: Channel
) -> tuple[np.ndarray, np.ndarray]:
    """Allowed states of definite electron spin, in order of partial wave, and which of them are singlets."""
    allowed = np.eye(len(states))
    if entrance.a.atom == entrance.b.atom:
        parity, vectors = np.linalg.eigh(spin_operators.exchange(states, entrance.a.atom))
        allowed = vectors[:, parity > 0]
    # The two operators commute, so the eigenvalues 2 l + P_singlet of their sum label both.
    label, vectors = np.linalg.eigh(allowed.T @ (np.diag([2.0 * state.l for state in states]) + singlet) @ allowed)
    return allowed @ vectors, np.rint(label) % 2


def _overlaps(channels: list[Channel], states: list[spin_operators.Product], basis: np.ndarray) -> np.ndarray:
    index = {state: position for position, state in enumerate(states)}
    overlaps = np.zeros((basis.shape[1], len(channels), 2, 2))
    for column, (a, b, l, ml) in enumerate(channels):
        # The basis is already symmetrised, so the swapped half of a channel adds as much again.
        weight = np.sqrt(2) if a.atom == b.atom and a != b else 1.0
        for (i, ms_a), (j, ms_b) in product(enumerate((0.5, -0.5)), repeat=2):
            row = index.get(spin_operators.Product(ms_a, a.m - ms_a, ms_b, b.m - ms_b, l, ml))
            if row is not None:
                overlaps[:, column, i, j] = weight * basis[row]
    return overlaps
