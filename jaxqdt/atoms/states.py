"""Hyperfine states of one atom: their names, energies and spin content."""

import string
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np

from jaxqdt.atoms.isotopes import Isotope, isotope
from jaxqdt.atoms.notation import split_state
from jaxqdt.errors import InputError
from jaxqdt.support.arrays import AnyArray, namespace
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


@dataclass(frozen=True)
class AnyState(State):
    """An atom whose state is not named, since the collision is the same in all. f and m are those of the lowest."""

    @property
    def letter(self) -> str:
        return ""

    def __str__(self) -> str:
        return self.atom.name


def any_state(atom: Isotope) -> AnyState:
    lowest = states_of(atom)[0]
    return AnyState(atom, lowest.f, lowest.m)


@cache
def states_of(atom: Isotope) -> list[State]:
    """Every state, from the lowest in energy upwards: a, b, c..."""
    spin = atom.nuclear_spin
    if atom.is_spinless:
        projections = sorted(np.arange(-spin, spin + 1).tolist(), key=lambda m: atom.g_nuclear * m)
        return [State(atom, spin, m) for m in projections] if spin else [AnyState(atom, 0.0, 0.0)]
    states = [State(atom, f, float(m)) for f in (spin - 0.5, spin + 0.5) for m in np.arange(-f, f + 1)]
    energies, _ = breit_rabi(states, np.array(1.0))
    return [states[index] for index in np.argsort(energies)]


def are_identical(a: State, b: State) -> bool:
    """Two fermions of one isotope whose states are not named are in different ones, as they are in an s wave."""
    return a == b and (a.atom.is_boson or not isinstance(a, AnyState))


def is_allowed(a: State, b: State, l: int) -> bool:
    """Two atoms in one state meet in even waves if they are bosons, and in odd waves if fermions."""
    return not are_identical(a, b) or (l % 2 == 0) == a.atom.is_boson


def atom_of(text: str) -> Isotope:
    """The isotope in the name of a state."""
    name, _ = split_state(text)
    if not name:
        raise _not_a_state(text)
    return isotope(name)


def feels_field(text_a: str, text_b: str) -> bool:
    """Whether a magnetic field changes this collision, which takes an electron spin on each atom."""
    return not (atom_of(text_a).is_spinless or atom_of(text_b).is_spinless)


def parse_pair(text_a: str, text_b: str) -> tuple[State, State]:
    """The states of two colliding atoms. Beside an atom without electron spin, an alkali atom needs none either."""
    needs_states = feels_field(text_a, text_b)
    a, b = (
        parse_state(text) if needs_states or split_state(text)[1] else any_state(atom_of(text))
        for text in (text_a, text_b)
    )
    if a.atom == b.atom and isinstance(a, AnyState) != isinstance(b, AnyState):
        raise InputError(f"{text_a} and {text_b} may or may not be identical. Give the states of both, or of neither.")
    return a, b


def parse_state(text: str) -> State:
    """Read Rb85:2,-2, 85Rb |2,-2>, Li6:1/2,-1/2, or a place counted from the lowest state: Li6:a or Li6:1.

    An atom without electron spin needs only its name, as Yb174, or the projection of its nuclear spin: Yb171:-1/2.
    """
    atom, label = atom_of(text), split_state(text)[1]
    if not label:
        if atom.is_spinless:
            return any_state(atom)
        raise _not_a_state(text)
    states = states_of(atom)
    by_place = dict(zip(string.ascii_lowercase, states, strict=False))
    by_place |= {str(number): state for number, state in enumerate(states, 1)}
    if label in by_place:
        return by_place[label]
    with suppress(ValueError, ZeroDivisionError):
        numbers = [float(Fraction(part.strip())) for part in label.split(",")]
        for state in states:
            if numbers == [state.f, state.m] or (atom.is_spinless and numbers == [state.m]):
                return state
    if len(states) == 1:
        raise InputError(f"{atom.name} has no spin, and so no state {label!r}. Write {atom.name} alone.")
    manifolds = " or ".join(str(Fraction(f)) for f in sorted({state.f for state in states}))
    raise InputError(
        f"{atom.name} has no state {label!r}. Give f,m_f with f = {manifolds} and m_f from -f to f in steps of 1, "
        f"or count from the lowest state: a letter from a to {states[-1].letter}, or 1 to {len(states)}."
    )


def _not_a_state(text: str) -> InputError:
    return InputError(f"{text!r} is not a state. Write the isotope, then f and m_f, as in Rb85:2,-2 or Li6:a.")


def breit_rabi(states: list[State], field: AnyArray) -> tuple[AnyArray, AnyArray]:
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
