"""Numerov's matrix for curves that are weakly coupled, with no product of matrices at any step.

Q = D + W, where D holds the curves and is diagonal. For two alkali atoms those are the singlet and the triplet, and W
holds the hyperfine, Zeeman and spin-spin terms. Numerov's matrix is a function f(Q), whose series in W has the elements

    f(Q)_ij = f(D_i) delta_ij + W_ij (f(D_i) - f(D_j)) / (D_i - D_j) + (W^2)_ij f''(D) / 2 + ...

From the second order on, D is the mean of D_i and D_j. That is exact where the curves agree, and where they part W is
far smaller than Q. W is a sum of a few fixed matrices, so their products are formed once for all steps. A point
with 186 channels is then twice as quick.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxqdt._runtime.fusion import stored
from jaxqdt.solver.propagation.numerov import NUMEROV_SERIES, NUMEROV_SLOPE
from jaxqdt.support.arrays import total

Weights = Float[Array, "block term"]


def expanded_numerov_matrix(
    matrices: Float[Array, "t channel channel"], thresholds: Float[Array, "channel channel"], curves: tuple[int, ...]
) -> Callable[[Weights, Weights], Float[Array, "block channel channel"]]:
    """Numerov's matrix as a function of the weights of (*matrices, thresholds) and of their slopes.

    The matrices of the `curves` are diagonal, and so are the last two, of the barrier and of the grid's curvature.
    """
    size, count = len(thresholds), len(matrices)
    couplings = [t for t in range(count - 2) if t not in curves]
    in_diagonal, in_weak = np.array([*curves, count - 2, count - 1, count]), np.array([*couplings, count])
    mean = jnp.trace(thresholds) / size  # holds the energy, which need not be small
    diagonals = [*jnp.diagonal(matrices[in_diagonal[:-1]], axis1=1, axis2=2), mean]
    weak = [*(matrices[t] for t in couplings), thresholds - mean * np.eye(size)]

    pairs = list(combinations_with_replacement(range(len(weak)), 2))
    products = [weak[t] @ weak[u] for t, u in pairs]
    products = [product if t == u else product + product.T for product, (t, u) in zip(products, pairs, strict=True)]
    cube, fourth_power = products[-1] @ weak[-1], products[-1] @ products[-1]  # only the thresholds reach so far
    _, second, third, fourth = NUMEROV_SERIES

    def matrix_at(weights: Weights, slopes: Weights) -> Array:
        d, d_slope = (
            stored(total(each[:, t, None] * row for t, row in zip(in_diagonal, diagonals, strict=True)))
            for each in (weights, slopes)
        )
        w, w_slope = (each.T[in_weak, :, None, None] for each in (weights, slopes))
        left, right = d[:, :, None], d[:, None]
        added, squares = left + right, left**2 + right**2

        own = d + d**2 * (second + d * (third + d * fourth)) + NUMEROV_SLOPE * d_slope**2
        linear = 1 + added * (second + fourth * squares) + third * (squares + left * right)
        linear_slope = NUMEROV_SLOPE * (d_slope[:, :, None] + d_slope[:, None])
        quadratic = second + 1.5 * added * (third + fourth * added)
        return (
            stored(own)[:, None] * np.eye(size)
            + sum((w[t] * linear + w_slope[t] * linear_slope) * matrix for t, matrix in enumerate(weak))
            + sum(
                (w[t] * w[u] * quadratic + NUMEROV_SLOPE * w_slope[t] * w_slope[u]) * product
                for (t, u), product in zip(pairs, products, strict=True)
            )
            + w[-1] ** 3 * ((third + 2 * fourth * added) * cube + fourth * w[-1] * fourth_power)
        )

    return matrix_at
