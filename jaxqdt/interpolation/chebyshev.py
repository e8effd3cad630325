"""Chebyshev series on the interval from -1 to 1."""

from functools import cache

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from jaxqdt.support.arrays import AnyArray, namespace

_CANDIDATES = 4097  # from which further nodes are picked


@cache
def unit_nodes(size: int, added: int = 0) -> Float[np.ndarray, "node"]:
    """Chebyshev's points, both ends included, in ascending order.

    The last few may have been `added` one by one, each where the polynomial through the others is at its worst (Leja's
    rule). So a series can be lengthened without giving up a node.
    """
    if not added:
        return chebyshev.chebpts2(size) if size > 1 else np.zeros(1)
    earlier, candidates = unit_nodes(size - 1, added - 1), chebyshev.chebpts2(_CANDIDATES)
    distance = abs(2 * (candidates[:, None] - earlier)).prod(axis=1)
    return np.sort(np.append(earlier, candidates[distance.argmax()]))


@cache
def analysis(size: int, added: int = 0) -> Float[np.ndarray, "term node"]:
    """The matrix that takes values at the nodes to the coefficients of their series."""
    return np.linalg.inv(chebyshev.chebvander(unit_nodes(size, added), size - 1))


@cache
def to_powers(count: int) -> Float[np.ndarray, "term power"]:
    """The coefficients of each term as a polynomial."""
    return np.array([np.pad(chebyshev.cheb2poly(row), (0, count - 1 - n)) for n, row in enumerate(np.eye(count))])


def chebyshev_terms(unit: Float[AnyArray, "*point"], count: int) -> Float[AnyArray, "term *point"]:
    """T_0 to T_(count - 1)."""
    xp = namespace(unit)
    terms = [xp.ones_like(unit), unit]
    while len(terms) < count:
        terms.append(2 * unit * terms[-1] - terms[-2])
    return xp.stack(terms[:count])


def combine(weights: Float[AnyArray, "row node"], values: AnyArray) -> AnyArray:
    """Weighted sums along the first axis. Taking real and imaginary parts as real columns halves the arithmetic."""
    xp, flat = namespace(weights, values), values.reshape(len(values), values.size // len(values))
    if not xp.iscomplexobj(values):
        sums = weights @ flat
    elif xp is np:
        sums = (weights @ np.ascontiguousarray(flat).view(float)).view(complex)
    else:
        sums = weights @ flat.real + 1j * (weights @ flat.imag)
    return sums.reshape(len(weights), *values.shape[1:])
