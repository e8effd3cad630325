"""How a radio-frequency field couples the channels of two pairs of states."""

from itertools import product
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxqdt.atoms.states import State, breit_rabi
from jaxqdt.errors import InputError
from jaxqdt.systems.alkali import AlkaliHamiltonian
from jaxqdt.systems.atom_pair import Channel

_FORBIDDEN = 1e-9  # Bohr magnetons


def rf_coupling(initial: Any, final: Any, field: float) -> Float[np.ndarray, "final initial"]:
    """The magnetic moment of the two atoms between the channels, over its value between the two entrances.

    A `Model` has no spins, so its entrance alone is driven.
    """
    if initial.mass != final.mass or initial.l[initial.entrance] != final.l[final.entrance]:
        raise InputError("rf changes neither the atoms nor their partial wave. Give the same ones before and after.")
    if not (isinstance(initial, AlkaliHamiltonian) and isinstance(final, AlkaliHamiltonian)):
        return np.outer(*(np.eye(len(each.l))[each.entrance] for each in (final, initial)))

    before, after = initial.channels[initial.entrance], final.channels[final.entrance]
    if before.a.atom != after.a.atom:
        raise InputError(f"the atoms change places from {before} to {after}. Name them in the same order.")
    step = after.a.m + after.b.m - before.a.m - before.b.m
    moment = np.array([[_of_pair(end, start, step, field) for start in initial.channels] for end in final.channels])
    if before == after or abs(driven := moment[final.entrance, initial.entrance]) < _FORBIDDEN:
        raise InputError(
            f"one rf photon cannot take {before} to {after}. "
            "Change the state of one atom only, and its m_f by 1 at most."
        )
    return moment / driven


def atomic_line(initial: Any, final: Any, field: float) -> float:
    """The final threshold less the initial one, in hartree. NaN for a `Model`."""
    if not (isinstance(initial, AlkaliHamiltonian) and isinstance(final, AlkaliHamiltonian)):
        return np.nan
    before, after = (
        sum(breit_rabi([state], np.array(field))[0].item() for state in each.channels[each.entrance][:2])
        for each in (initial, final)
    )
    return after - before


def _of_pair(end: Channel, start: Channel, step: float, field: float) -> float:
    if end[2:] != start[2:]:
        return 0.0

    def direct(a: State, b: State) -> float:
        first = _of_atom(a, start.a, step, field) if b == start.b else 0.0
        return first + (_of_atom(b, start.b, step, field) if a == start.a else 0.0)

    if start.a.atom != start.b.atom:
        return direct(end.a, end.b)
    exchange = (-1) ** start.l * (1 if start.a.atom.is_boson else -1)
    norm = np.sqrt((1 + (start.a == start.b)) * (1 + (end.a == end.b)))
    return (direct(end.a, end.b) + exchange * direct(end.b, end.a)) / norm


def _of_atom(end: State, start: State, step: float, field: float) -> float:
    """The component of g_S S + g_I I that changes m by `step`."""
    if end.m - start.m != step or abs(step) > 1:
        return 0.0
    atom, (_, (after, before)) = start.atom, breit_rabi([end, start], np.array(field))
    total = 0.0
    for (i, ms_after), (j, ms) in product(enumerate((0.5, -0.5)), repeat=2):
        electron = atom.g_electron * _spin(0.5, ms, step) * (ms_after == ms + step)
        nucleus = atom.g_nuclear * _spin(atom.nuclear_spin, start.m - ms, step) * (ms_after == ms)
        total += after[i] * before[j] * (electron + nucleus)
    return total


def _spin(j: float, m: float, step: float) -> float:
    """<m + step| J_z, J_+ or J_- |m>."""
    return np.sqrt(max(j * (j + 1) - m * (m + step), 0.0)) if step else m
