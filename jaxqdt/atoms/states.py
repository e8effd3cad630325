"""Hyperfine states of one atom: their names, energies and spin content."""

import string
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np

from jaxqdt.atoms.isotopes import Isotope, isotope
from jaxqdt.errors import InputError
from jaxqdt.support.arrays import Array, namespace
from jaxqdt.support.units import BOHR_MAGNETON


@dataclass(frozen=True)
class State:
    """The state that has quantum numbers f and m at low field."""

    atom: Isotope
    f: float
    m: float

    @property
    def letter(self) -> str:
        return string.ascii_lowercase[states_of(self.atom).index(self)]

    def __str__(self) -> str:
        return f"{self.atom.name}:{Fraction(self.f)},{Fraction(self.m)}"


@cache
def states_of(atom: Isotope) -> list[State]:
    """Every state, from the lowest in energy upwards: a, b, c..."""
    manifolds = (atom.nuclear_spin - 0.5, atom.nuclear_spin + 0.5)
    states = [State(atom, f, float(m)) for f in manifolds for m in np.arange(-f, f + 1)]
    energies, _ = breit_rabi(states, np.array(1.0))
    return [states[index] for index in np.argsort(energies)]


def parse_state(text: str) -> State:
    """Read Rb85:2,-2, 85Rb:2,-2, Li6:1/2,-1/2, or a place counted from the lowest state: Li6:a or Li6:1."""
    name, colon, label = str(text).replace("\N{MINUS SIGN}", "-").partition(":")
    if not colon:
        raise InputError(f"{text!r} is not a state. Write the isotope, then f and m_f, as in Rb85:2,-2 or Li6:a.")
    atom = isotope(name)
    states = states_of(atom)
    by_place = {name: state for number, state in enumerate(states, 1) for name in (state.letter, str(number))}
    label = label.strip().strip("()").lower()
    if label in by_place:
        return by_place[label]
    try:
        f, m = (float(Fraction(part.strip())) for part in label.split(","))
        return states[states.index(State(atom, f, m))]
    except (ValueError, ZeroDivisionError):
        manifolds = " or ".join(str(Fraction(f)) for f in sorted({state.f for state in states}))
        raise InputError(
            f"{atom.name} has no state {label!r}. Give f,m_f with f = {manifolds} and m_f from -f to f in steps of 1, "
            f"or count from the lowest state: a letter from a to {states[-1].letter}, or 1 to {len(states)}."
        ) from None


def breit_rabi(states: list[State], field: Array) -> tuple[Array, Array]:
    """Energies (..., state) and amplitudes (..., state, 2) on m_s = +1/2 and -1/2, for states of one isotope.

    The closed form stays differentiable at zero field, where an eigensolver does not.
    """
    xp = namespace(field)
    atom = states[0].atom
    spin = atom.nuclear_spin
    m = np.array([state.m for state in states])
    branch = np.array([1.0 if state.f > spin else -1.0 for state in states]) * np.sign(atom.hyperfine)
    stretched = np.abs(m) > spin
    zeeman = BOHR_MAGNETON * field[..., None]

    mean = -atom.hyperfine / 4 + zeeman * atom.g_nuclear * m
    half_gap = atom.hyperfine * m / 2 + zeeman * (atom.g_electron - atom.g_nuclear) / 2
    # A stretched state has no partner. Any finite coupling keeps its unused branch differentiable.
    coupling = atom.hyperfine / 2 * np.sqrt(np.where(stretched, 1.0, (spin + 0.5) ** 2 - m**2))
    energy = mean + xp.where(stretched, np.sign(m) * half_gap, branch * xp.hypot(half_gap, coupling))
    angle = xp.arctan2(branch * coupling, branch * half_gap) / 2
    up = xp.where(stretched, 1.0 * (m > 0), xp.cos(angle))
    down = xp.where(stretched, 1.0 * (m < 0), xp.sin(angle))
    return energy, xp.stack([up, down], axis=-1)


def breit_rabi_bend(state: State) -> complex:
    """The complex field at which a state meets its partner of the same m_f. A stretched state has none."""
    atom = state.atom
    unit = atom.hyperfine / (BOHR_MAGNETON * (atom.g_electron - atom.g_nuclear))
    return complex(-unit * state.m, abs(unit) * np.sqrt((atom.nuclear_spin + 0.5) ** 2 - state.m**2))
