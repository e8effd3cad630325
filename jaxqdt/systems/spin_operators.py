"""Operators on the product states |m_s m_i> |m_s m_i> |l m_l> of two atoms."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from jaxqdt.angular import clebsch_gordan, spherical_harmonic
from jaxqdt.atoms.isotopes import Isotope


class Product(NamedTuple):
    ms_a: float
    mi_a: float
    ms_b: float
    mi_b: float
    l: int
    ml: int


_UP = np.array([[0.0, 1.0], [0.0, 0.0]])
_SPIN = {1: -_UP / sqrt(2), 0: np.diag([0.5, -0.5]), -1: _UP.T / sqrt(2)}  # spherical components


def product_states(a: Isotope, b: Isotope, waves: list[tuple[int, int]], total_m: float) -> list[Product]:
    return [
        Product(ms_a, mi_a, ms_b, mi_b, l, ml)
        for l, ml in waves
        for ms_a in (0.5, -0.5)
        for ms_b in (0.5, -0.5)
        for mi_a in np.arange(-a.nuclear_spin, a.nuclear_spin + 1).tolist()
        if abs(mi_b := total_m - ml - ms_a - ms_b - mi_a) <= b.nuclear_spin
    ]


def _combine(states: list[Product], electron: np.ndarray, orbital: np.ndarray) -> np.ndarray:
    """An operator on the two electron spins times one on the orbit. The nuclei look on."""
    spin_index = np.array([2 * (state.ms_a < 0) + (state.ms_b < 0) for state in states])
    nuclei = np.array([(state.mi_a, state.mi_b) for state in states])
    return electron[np.ix_(spin_index, spin_index)] * orbital * (nuclei[:, None] == nuclei).all(axis=-1)


def singlet_projector(states: list[Product]) -> np.ndarray:
    singlet = np.array([0.0, 1.0, -1.0, 0.0]) / sqrt(2)
    waves = np.array([(state.l, state.ml) for state in states])
    return _combine(states, np.outer(singlet, singlet), (waves[:, None] == waves).all(axis=-1))


def hyperfine(states: list[Product], a: Isotope, b: Isotope) -> np.ndarray:
    """A_a i_a.s_a + A_b i_b.s_b in hartree."""
    index = {state: position for position, state in enumerate(states)}
    total = np.zeros((len(states), len(states)))
    for atom, electron, nucleus in ((a, "ms_a", "mi_a"), (b, "ms_b", "mi_b")):
        for state, column in index.items():
            ms, mi = getattr(state, electron), getattr(state, nucleus)
            total[column, column] += atom.hyperfine * ms * mi
            # The electron flips, and the nucleus takes up the change if it can.
            row = index.get(state._replace(**{electron: -ms, nucleus: mi + 2 * ms}))
            if row is not None:
                ladder = sqrt(atom.nuclear_spin * (atom.nuclear_spin + 1) - mi * (mi + 2 * ms))
                total[row, column] += atom.hyperfine * ladder / 2
    return total


def spin_spin(states: list[Product]) -> np.ndarray:
    """s1.s2 - 3 (s1.n)(s2.n), which is -sqrt(6) times the scalar product of two tensors of rank 2: Eq. (39)."""
    waves = sorted({(state.l, state.ml) for state in states})
    wave_index = [waves.index((state.l, state.ml)) for state in states]
    total = np.zeros((len(states), len(states)))
    for q in range(-2, 3):
        electron = np.zeros((4, 4))
        for p in _SPIN:
            if q - p in _SPIN:
                electron += clebsch_gordan(1, p, 1, q - p, 2, q) * np.kron(_SPIN[p], _SPIN[q - p])
        orbital = spherical_harmonic(2, -q, waves)
        total += (-1) ** q * _combine(states, electron, orbital[np.ix_(wave_index, wave_index)])
    return -sqrt(6) * total


def exchange(states: list[Product], atom: Isotope) -> np.ndarray:
    """The swap of two like atoms, signed so that allowed states have eigenvalue +1."""
    index = {state: position for position, state in enumerate(states)}
    swap = np.zeros((len(states), len(states)))
    for state, position in index.items():
        swapped = Product(state.ms_b, state.mi_b, state.ms_a, state.mi_a, state.l, state.ml)
        swap[index[swapped], position] = (-1) ** state.l * (1 if atom.is_boson else -1)
    return swap
