"""Angular algebra for building a `Model`, in the phase convention of Condon and Shortley.

Angular momenta are whole or half-whole numbers. A symbol that breaks a selection rule is zero.
"""

import math
from collections.abc import Iterable, Sequence
from numbers import Real

import numpy as np
import wignernj
from jaxtyping import Float

from jaxqdt.errors import InputError

__all__ = [
    "clebsch_gordan",
    "partial_waves",
    "percival_seaton",
    "spherical_harmonic",
    "wigner_3j",
    "wigner_6j",
]


def wigner_3j(j1: float, j2: float, j3: float, m1: float, m2: float, m3: float) -> float:
    """The 3j symbol with j1, j2, j3 above m1, m2, m3.

    >>> round(wigner_3j(1, 1, 0, 0, 0, 0) ** 2, 6)
    0.333333
    """
    return wignernj.wigner3j(*_momenta(j1, j2, j3), *_projections(m1, m2, m3))


def wigner_6j(j1: float, j2: float, j3: float, j4: float, j5: float, j6: float) -> float:
    """The 6j symbol with j1, j2, j3 above j4, j5, j6."""
    return wignernj.wigner6j(*_momenta(j1, j2, j3, j4, j5, j6))


def clebsch_gordan(j1: float, m1: float, j2: float, m2: float, j: float, m: float) -> float:
    """<j1 m1 j2 m2 | j m>."""
    (j1, j2, j), (m1, m2, m) = _momenta(j1, j2, j), _projections(m1, m2, m)
    return wignernj.clebsch_gordan(j1, m1, j2, m2, j, m)


def partial_waves(lmax: int, *, parity: int | None = None, ml: int | None = None) -> list[tuple[int, int]]:
    """Every (l, m_l) up to lmax, in order of l. `parity` 0 keeps even l and 1 odd l, and `ml` keeps one projection.

    >>> partial_waves(5, parity=1, ml=2)
    [(3, 2), (5, 2)]
    """
    if parity not in (None, 0, 1):
        raise InputError(f"parity is {parity!r}. Give 0 for even waves, 1 for odd waves or None for both.")
    waves = [(l, m) for l in range(lmax + 1) for m in range(-l, l + 1)]
    return [(l, m) for l, m in waves if parity in (None, l % 2) and ml in (None, m)]


def spherical_harmonic(k: int, q: int, waves: Iterable[Sequence[int]]) -> Float[np.ndarray, "wave wave"]:
    """The matrix <l' m' | C_kq | l m> between the listed (l, m_l), where C_kq = sqrt(4 pi / (2k + 1)) Y_kq.

    C_k0 is the Legendre polynomial P_k(cos theta), so two dipoles along z have 1 - 3 cos^2 theta = -2 C_20.

    >>> spherical_harmonic(2, 0, [(0, 0), (2, 0)]).round(4)
    array([[0.    , 0.4472],
           [0.4472, 0.2857]])
    """
    listed = _pairs(waves, "(l, m_l)")
    matrix = np.zeros((len(listed), len(listed)))
    for row, (l_out, m_out) in enumerate(listed):
        for column, (l, m) in enumerate(listed):
            if m_out == m + q and abs(l_out - l) <= k:
                geometry = (-1) ** (l_out - m_out) * wigner_3j(l_out, k, l, -m_out, q, m)
                matrix[row, column] = geometry * _reduced_harmonic(l_out, k, l)
    return matrix


def percival_seaton(k: int, channels: Iterable[Sequence[int]], J: int) -> Float[np.ndarray, "channel channel"]:
    """The matrix <(j' l') J | P_k(cos theta) | (j l) J> between the listed (j, l) of an atom and a linear rotor.

    theta is the angle between the rotor and the axis of the collision.

    >>> percival_seaton(2, [(0, 0), (2, 2)], J=0).round(4)
    array([[0.    , 0.4472],
           [0.4472, 0.2857]])
    """
    listed = _pairs(channels, "(j, l)")
    for j, l in listed:
        if not abs(j - l) <= J <= j + l:
            raise InputError(f"j = {j} and l = {l} do not couple to J = {J}. Keep l between |J - j| and J + j.")
    matrix = np.zeros((len(listed), len(listed)))
    for row, (j_out, l_out) in enumerate(listed):
        for column, (j, l) in enumerate(listed):
            recoupling = (-1) ** (j + l_out + J) * wigner_6j(J, l_out, j_out, k, j, l)
            matrix[row, column] = recoupling * _reduced_harmonic(j_out, k, j) * _reduced_harmonic(l_out, k, l)
    return matrix


def _reduced_harmonic(l_out: int, k: int, l: int) -> float:
    """<l' || C_k || l>."""
    return (-1) ** l_out * math.sqrt((2 * l_out + 1) * (2 * l + 1)) * wigner_3j(l_out, k, l, 0, 0, 0)


def _pairs(rows: Iterable[Sequence[int]], form: str) -> list[tuple[int, ...]]:
    listed = list(rows)
    for row in listed:
        if np.shape(row) != (2,) or np.any(np.mod(row, 1)):
            raise InputError(f"{row!r} is not of the form {form}. Give a list of such pairs of whole numbers.")
    return [tuple(map(int, row)) for row in listed]


def _projections(*values: float) -> list[float]:
    for value in values:
        if not isinstance(value, Real) or 2 * float(value) % 1:
            raise InputError(f"{value!r} is no angular momentum. Give a whole or half-whole number.")
    return [float(value) for value in values]


def _momenta(*values: float) -> list[float]:
    numbers = _projections(*values)
    if min(numbers) < 0:
        raise InputError(f"the angular momentum {min(numbers):g} is negative. Only a projection can be.")
    return numbers
