"""The arrays that the kernels work on."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxqdt.support.arrays import Array

BLOCK = 12  # Numerov steps between restabilisations


class Point(NamedTuple):
    """The channels at one field and energy."""

    rotation: Float[Array, "basis channel"]
    kappa2: Float[Array, "channel"]  # 2 mu (threshold - E): positive in a closed channel


class Channels(NamedTuple):
    """What all points share."""

    couplings: Float[Array, "t basis basis"]
    l: Int[Array, "channel"]
    entrance: Bool[Array, "channel"]

    def asymptotic(self, point: Point) -> Float[Array, "t channel channel"]:
        """The couplings between the point's channels."""
        return point.rotation.T @ self.couplings @ point.rotation

    @property
    def barrier(self) -> Float[Array, "channel"]:
        return self.l * (self.l + 1.0)


class Zone(NamedTuple):
    """Q = radial . couplings + energy kappa^2 + centrifugal l (l + 1) + curvature, in units of the step."""

    radial: Float[Array, "node t"]
    energy: Float[Array, "node"]
    centrifugal: Float[Array, "node"]
    curvature: Float[Array, "node"]
