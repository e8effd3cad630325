"""Weights with which to integrate a wave over the radii of its grid."""

import numpy as np
from numpy.polynomial.legendre import leggauss

from jaxqdt.solver.matching.integrals import END_WEIGHTS
from jaxqdt.solver.solver import Solver

_NEIGHBOURS = 6  # edges through which a polynomial is laid


def quadrature(solver: Solver) -> tuple[np.ndarray, np.ndarray]:
    """The radii of a `Wave`'s values, and their weights."""
    if not solver.is_mqdt:
        return solver.nodes.r, uneven_weights(solver.nodes.r)
    weights = solver.nodes.spacing[:-2].copy()
    weights[-len(END_WEIGHTS) :] *= END_WEIGHTS
    return solver.nodes.r[:-2], weights


def uneven_weights(r: np.ndarray) -> np.ndarray:
    """Integrate over each interval the polynomial through its nearest radii."""
    first = np.clip(np.arange(len(r) - 1) - (_NEIGHBOURS // 2 - 1), 0, len(r) - _NEIGHBOURS)
    index, width = first[:, None] + np.arange(_NEIGHBOURS), np.diff(r)[:, None]
    x, gauss = leggauss(_NEIGHBOURS // 2)
    powers = np.arange(_NEIGHBOURS)[:, None]
    vandermonde = ((r[index] - r[:-1, None]) / width)[:, None] ** powers
    shares = np.linalg.solve(vandermonde, (((1 + x) / 2) ** powers @ gauss / 2)[None, :, None])[..., 0]
    return np.bincount(index.ravel(), (shares * width).ravel(), len(r))
