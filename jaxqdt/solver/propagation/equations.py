"""The coupled equations F'' = Q F, Eq. (5), as the arrays that the kernels work on.

    Q(r) = 2 mu W(r) + kappa^2 + l (l + 1) / r^2

Eq. (5) is printed with the wrong sign. This is the form that follows from Eq. (2).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
from jaxtyping import Bool, Float, Inexact, Int

from jaxqdt.support.arrays import AnyArray

BLOCK = 12  # Numerov steps between restabilisations


def is_open(kappa2: Inexact[AnyArray, "*channel"]) -> Bool[AnyArray, "*channel"]:
    """A channel whose threshold decays carries nothing to infinity, and so counts as closed."""
    return (kappa2.real <= 0) & (kappa2.imag == 0) if kappa2.dtype.kind == "c" else kappa2 <= 0


class Point(NamedTuple):
    """The channels at one field and energy."""

    rotation: Float[AnyArray, "basis channel"]
    kappa2: Inexact[AnyArray, "channel"]  # 2 mu (threshold - E): positive in a closed channel, and complex with decay

    @property
    def is_open(self) -> Bool[AnyArray, "channel"]:
        return is_open(self.kappa2)


class Edge(NamedTuple):
    """The map r(x) at an end of Numerov's nodes."""

    spacing: Float[AnyArray, ""]  # r'
    spacing_growth: Float[AnyArray, ""]  # r'' / r'


class MovingWall(NamedTuple):
    gap: Float[AnyArray, ""]  # from the hard wall out to r_min


class ReturningWave(NamedTuple):
    """What comes back from the origin, where 2 mu W tends to -strength / r^power."""

    y: Float[AnyArray, ""]
    s: Float[AnyArray, ""]
    strength: Float[AnyArray, ""]
    r: Float[AnyArray, "point"]  # a quadrature from the origin to r_min
    weights: Float[AnyArray, "point"]
    radial: Inexact[AnyArray, "point t"]


class Absorber(NamedTuple):
    r: Float[AnyArray, "3"]  # r_min, between two close neighbours
    radial: Inexact[AnyArray, "3 t"]  # 2 mu W there
    power: Float[AnyArray, ""]
    returning: ReturningWave | None  # None if y is one


class InnerCondition(NamedTuple):
    condition: MovingWall | Absorber
    edge: Edge | None  # None for the cross-check, which works in r itself


@jax.tree_util.register_static
@dataclass(frozen=True)
class Traits:
    """What is known of a Hamiltonian before its kernels are traced."""

    curves: tuple[int, ...] = ()  # the terms that are diagonal
    is_lossy: bool = False
    has_decay: bool = False


class Channels(NamedTuple):
    """What all points share."""

    couplings: Float[AnyArray, "t basis basis"]
    l: Int[AnyArray, "channel"]
    entrance: Bool[AnyArray, "channel"]
    inner: InnerCondition | None = None  # None if the wave vanishes at r_min
    traits: Traits = Traits()

    def asymptotic(self, point: Point) -> Float[AnyArray, "t channel channel"]:
        """The couplings between the point's channels."""
        return point.rotation.T @ self.couplings @ point.rotation

    @property
    def barrier(self) -> Float[AnyArray, "channel"]:
        return self.l * (self.l + 1.0)


class Zone(NamedTuple):
    """Q = radial . couplings + energy kappa^2 + centrifugal l (l + 1) + curvature, in units of the step."""

    radial: Inexact[AnyArray, "node t"]
    energy: Float[AnyArray, "node"]
    centrifugal: Float[AnyArray, "node"]
    curvature: Float[AnyArray, "node"]
