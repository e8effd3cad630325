"""One uncoupled channel across steps that follow the potential, however short its wavelength is.

On each step Q is a constant plus a small polynomial. The constant is solved exactly and the rest as a
perturbation (Ixaru's constant-perturbation method), which is of sixth order and improves as the wave gets faster.
"""

from math import factorial, prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.polynomial import legendre

GAUSS_POINTS, GAUSS_WEIGHTS = legendre.leggauss(3)
_AT_POINTS = legendre.legvander(GAUSS_POINTS, 2)  # (point, degree)
_TO_SERIES = np.linalg.inv(_AT_POINTS)

_SERIES_TERMS, _SERIES_PHASE = 9, 2.7  # so many terms are good to rounding for a step of so many radians
_SHARED_DOUBLINGS = 8  # counts are multiples of this, so that similar problems share compiled code


class Eta(NamedTuple):
    """xi = cosh(sqrt z), eta0 = sinh(sqrt z) / sqrt z, and eta[m] = (eta[m-2] - (2m - 1) eta[m-1]) / z."""

    xi: Array
    eta0: Array
    eta1: Array
    eta2: Array
    eta3: Array

    def doubled(self, z: Array) -> "Eta":
        """The functions of 4 z, which belong to a step twice as long."""
        xi, eta0, eta1, eta2, eta3 = self
        return Eta(
            xi=1 + 2 * z * eta0**2,
            eta0=xi * eta0,
            eta1=(xi * eta1 + eta0**2) / 4,
            eta2=(xi * eta2 + 3 * eta0 * eta1) / 16,
            eta3=(xi * eta3 + 4 * eta0 * eta2 + 3 * eta1**2) / 64,
        )


class Step(NamedTuple):
    """What becomes of a solution with value y and slope y' at the start of a step."""

    transfer: Float[Array, "2 2 *each"]  # to (y, y') at the end
    samples: Float[Array, "3 2 *each"]  # to its closest parabola, at the Gauss points


def doublings_for(phase: float) -> Float[np.ndarray, "doubling"]:
    """The growth of z, from the series' own step to each doubled one, for steps of up to so many radians."""
    least = np.log2(max(phase / _SERIES_PHASE, 2))
    return 4.0 ** np.arange(_SHARED_DOUBLINGS * np.ceil(least / _SHARED_DOUBLINGS))


def eta_functions(z: Float[Array, "*each"], doublings: Float[Array, "doubling"]) -> Eta:
    """By series on a short step, doubled up. One formula so serves open and closed channels, with no branch."""
    small = z / 4.0 ** len(doublings)

    def series(order: int) -> Array:
        total = jnp.zeros_like(small)
        for n in reversed(range(_SERIES_TERMS)):
            total = total * small + 1 / (2**n * factorial(n) * prod(range(1, 2 * (order + n) + 2, 2)))
        return total

    eta2, eta3 = series(2), series(3)
    eta1 = small * eta3 + 5 * eta2
    eta0 = small * eta2 + 3 * eta1
    start = Eta(small * eta1 + eta0, eta0, eta1, eta2, eta3)
    return jax.lax.scan(lambda eta, scale: (eta.doubled(scale * small), None), start, doublings)[0]


def long_steps(
    q: Float[Array, "3 step *each"], width: Float[Array, "*each"], doublings: Float[Array, "doubling"]
) -> Step:
    """Cross y'' = Q y, given Q at the three Gauss points of each of a row of equal steps."""
    z, linear, quadratic = (width**2 * sum(row[i] * q[i] for i in range(3)) for row in _TO_SERIES)
    # Without the cubic part Q would jump between steps, and a fast wave would be reflected there.
    cubic = jnp.tensordot(np.asarray(np.gradient(np.eye(len(z)), axis=0, edge_order=2)) / 10, quadratic, 1)
    half = eta_functions(z / 4, doublings)
    xi, eta0, eta1, eta2, eta3 = half.doubled(z / 4)

    second_order = linear**2 / 24
    lopsided = (linear * eta1 + cubic * z * eta3) / 2
    value_from_value = xi - lopsided - second_order * eta2
    slope_from_slope = xi + lopsided - second_order * eta2
    value_from_slope = width * (eta0 - quadratic / 2 * eta2 - second_order * eta3)
    slope_from_value = (z * (eta0 + quadratic / 2 * eta2) - second_order * (eta1 + 7 * eta2)) / width
    wronskian = value_from_value * slope_from_slope - value_from_slope * slope_from_value
    transfer = jnp.array([[value_from_value, value_from_slope], [slope_from_value, slope_from_slope]])

    # The wave's Legendre series, from its value and its slope (per half width) in the middle of the step.
    middle = jnp.stack([half.xi, width / 2 * half.eta0])
    middle_slope = jnp.stack([z / 4 * half.eta0, width / 2 * half.xi])
    tilt = linear / jnp.sqrt(16 + z**2)  # the linear part's first-order effect, which a fast wave hardly feels
    middle, middle_slope = (
        middle + tilt * (4 / 15 * middle_slope - middle / 3),
        middle_slope + tilt * (middle_slope / 3 - 2 / 5 * middle),
    )
    series = (half.eta0 * middle, 3 * half.eta1 * middle_slope, 5 * z / 4 * half.eta2 * middle)
    samples = jnp.stack([sum(row[n] * series[n] for n in range(3)) for row in _AT_POINTS])
    return Step(transfer / jnp.sqrt(wronskian), samples)
