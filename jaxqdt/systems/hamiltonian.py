"""What the solver needs to know of a collision, whether of atoms, of molecules or of a model.

Eqs. (3) and (4) of the paper, as a sum of terms in a basis that does not depend on the field:

    W(r) = sum over t of radial(r)[t] * matrices[t],  plus the thresholds and the centrifugal term.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.tracing import at_once
from jaxqdt.support.units import MEAN_LENGTH
from jaxqdt.systems.boundary import InnerBoundary

Parameters = Mapping[str, AnyArray]

_FAR_BOHR = 1e8  # where only the leading power of a term is left
_NOTHING = 1e-20  # hartree; a constant below this is what a capped exponent leaves, and no tail
_DIPOLAR = 3.5  # a tail with a lower power than this counts as r^-3


class Asymptote(NamedTuple):
    """The channels of the separated partners at given fields, Eq. (4)."""

    rotation: Float[AnyArray, "*field basis channel"]
    thresholds: Float[AnyArray, "*field channel"]  # from that of the entrance


class PowerLaw(NamedTuple):
    """-coefficient / r^power. The power is infinite for what falls off faster than any."""

    power: float
    coefficient: AnyArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Hamiltonian:
    """The fixed part of a problem, in atomic units. Whatever depends on the parameters is a method."""

    mass: float
    couplings: Float[np.ndarray, "t basis basis"]  # the terms' matrices, for the default parameters
    l: Int[np.ndarray, "channel"]  # also that of each basis function, unless channels were left out
    entrance: int
    labels: tuple[str, ...]
    internal_state: Int[np.ndarray, "channel"]  # channels that differ only in partial wave share a number
    identical: bool  # the partners enter in one and the same state
    defaults: dict[str, float]
    joins: tuple[float, ...]  # radii at which W has a step or a kink
    r_start: float  # inside which W is never needed
    boundary: InnerBoundary = InnerBoundary.REPULSION
    is_trusted: bool = True  # known to vary no faster than the wave does, apart from its joins
    has_decay: bool = False  # W or the thresholds are complex
    has_moving_thresholds: bool = False  # they may depend on the parameters
    moving_terms: tuple[int, ...] = ()  # those whose matrices may depend on the parameters
    bends: tuple[complex, ...] = ()  # the complex fields at which the entrance's threshold has a branch point

    def radial(self, params: Parameters, r: Float[np.ndarray, "r"]) -> Inexact[AnyArray, "r t"]:
        raise NotImplementedError

    def matrices(self, params: Parameters) -> Float[AnyArray, "t basis basis"]:
        return self.couplings

    def asymptote(self, params: Parameters, field: Float[AnyArray, "*field"]) -> Asymptote:
        raise NotImplementedError

    def decay_rates(self, params: Parameters, field: Float[AnyArray, "*field"]) -> Float[AnyArray, "*field channel"]:
        """gamma, for a threshold with the imaginary part -gamma / 2. Only a Hamiltonian that `has_decay` is asked."""
        raise NotImplementedError

    def sampled_thresholds(
        self, params: Parameters, fields: Float[np.ndarray, "field"]
    ) -> Float[np.ndarray, "sample channel"]:
        """Those that a grid for these fields and parameters must serve."""
        return self.asymptote(params, fields).thresholds

    def reduced_mass(self, params: Parameters) -> AnyArray:
        """`mass`, with its derivative if it has one."""
        return self.mass

    def scale_of(self, name: str) -> float:
        """A change in this parameter that would make the potential a different one."""
        return abs(self.defaults[name])

    @property
    def entrance_waves(self) -> Int[np.ndarray, "wave"]:
        """The channels of the entrance's internal state, itself included."""
        return np.flatnonzero(self.internal_state == self.internal_state[self.entrance])

    @property
    def hard_wall(self) -> bool:
        return self.boundary in (InnerBoundary.HARD_WALL, InnerBoundary.MOVING_WALL)

    @property
    def is_lossy(self) -> bool:
        """Whether flux can be absorbed. Y is then complex, and its nodes cannot be counted."""
        return self.has_decay or self.boundary is InnerBoundary.SHORT_RANGE

    @cached_property
    def is_diagonal(self) -> Bool[np.ndarray, "t"]:
        """Which terms couple no two basis functions, whatever the parameters. These are the potential curves."""
        off_diagonal = self.couplings * (1 - np.eye(self.couplings.shape[1]))
        return ~off_diagonal.any(axis=(1, 2)) & ~np.isin(np.arange(len(self.couplings)), self.moving_terms)

    @cached_property
    def tail_powers(self) -> Float[np.ndarray, "t"]:
        """The power of 1/r with which each term falls off. A parameter that is zero may not stay so."""
        switched_on = {name: value or 1.0 for name, value in self.defaults.items()}
        return np.minimum(*(_powers(self._far_out(params)) for params in (self.defaults, switched_on)))

    @property
    def has_dipolar_tail(self) -> bool:
        return bool(self.tail_powers.min() < _DIPOLAR)

    @property
    def dipolar_terms(self) -> Int[np.ndarray, "term"]:
        return np.flatnonzero(self.tail_powers < _DIPOLAR)

    @property
    def splits_projections(self) -> bool:
        """Whether the m_l of one partial wave scatter differently."""
        return self.has_dipolar_tail

    def tail(self, params: Parameters) -> PowerLaw:
        """The leading term of the entrance channel's own potential."""
        power, shares = self._entrance_power, self._entrance_shares(params)
        if np.isinf(power):
            return PowerLaw(power, np.nan)
        return PowerLaw(power, -(self.radial(params, np.array([_FAR_BOHR]))[0] @ shares).real * _FAR_BOHR**power)

    def mean_length(self, params: Parameters) -> AnyArray:
        """Gribakin and Flambaum's abar for an r^-6 tail, and NaN for any other."""
        power, coefficient = self.tail(params)
        if power != 6 or not at_once(self.tail, self.defaults).coefficient > 0:
            return np.nan
        return MEAN_LENGTH * (2 * self.reduced_mass(params) * coefficient) ** 0.25

    def has_length(self, energy: float) -> bool:
        """Whether a is finite. At threshold, a tail of r^-n leaves it so only in waves with 2 l + 3 < n."""
        l = self.l[self.entrance]
        if energy > 0:
            return True
        if l > 1 or (l == 1 and self.has_dipolar_tail):
            return False
        return bool(at_once(self.tail, self.defaults).power > 2 * l + 3)

    def _far_out(self, params: Parameters) -> Inexact[np.ndarray, "2 t"]:
        with np.errstate(all="ignore"):
            return np.asarray(at_once(self.radial, params, _FAR_BOHR * np.array([1.0, 2.0])))

    def _entrance_shares(self, params: Parameters) -> Float[AnyArray, "t"]:
        entrance = self.asymptote(params, np.zeros(())).rotation[:, self.entrance]
        return self.matrices(params) @ entrance @ entrance

    @cached_property
    def _entrance_power(self) -> float:
        shares = np.asarray(at_once(self._entrance_shares, self.defaults))
        shares = np.where(abs(shares) > 1e-12 * abs(self.couplings).max(axis=(1, 2)), shares, 0)  # less rounding
        return float(_powers(self._far_out(self.defaults) @ shares))


def _powers(at_r_and_2r: Inexact[np.ndarray, "2 *t"]) -> Float[np.ndarray, "*t"]:
    near, far = abs(at_r_and_2r)
    with np.errstate(all="ignore"):
        has_ended = (far == 0) | ((far < _NOTHING) & (far >= near))
        return np.where(has_ended, np.inf, np.log2(near / far).round(2))
