"""The arrays that the kernels work on."""

from typing import NamedTuple

from jaxqdt.support.arrays import Array

BLOCK = 12  # Numerov steps between restabilisations


class Point(NamedTuple):
    """The channels at one field and energy."""

    rotation: Array  # (basis function, channel)
    kappa2: Array  # 2 mu (threshold - E): positive in a closed channel


class Channels(NamedTuple):
    """What all points share."""

    couplings: Array  # (t, basis function, basis function)
    l: Array
    entrance: Array  # a mask

    def asymptotic(self, point: Point) -> Array:
        """The couplings between the point's channels."""
        return point.rotation.T @ self.couplings @ point.rotation

    @property
    def barrier(self) -> Array:
        return self.l * (self.l + 1.0)


class Zone(NamedTuple):
    """Coefficients of Q at successive nodes, in units of the step."""

    radial: Array  # (node, t)
    energy: Array
    centrifugal: Array
    curvature: Array
