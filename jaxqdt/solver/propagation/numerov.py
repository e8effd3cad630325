"""Numerov's method, raised to sixth order. Every propagation on the nodes takes its step from here.

The variable u = (1 - Q/12 + ...) z obeys u[n+1] - 2 u[n] + u[n-1] = T[n] u[n]. Numerov's matrix T is symmetric, so
the discrete Wronskian is conserved exactly. A solution is carried as u[n] and the difference u[n+1] - u[n].
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Inexact

from jaxqdt._runtime.linalg import Stack
from jaxqdt.solver.propagation.equations import BLOCK, Edge

NUMEROV_SERIES = (1, 1 / 12, 1 / 360, 1 / 20160)  # of 2 cosh(sqrt Q) - 2, from Q to Q^4
NUMEROV_SLOPE = 1 / 240  # of Q'^2

Solutions = tuple[Array, Array]  # values, and their slopes or differences
Transfer = tuple[Inexact[Array, "block channel 2*channel"], Inexact[Array, "block channel 2*channel"]]
Product = Callable[[Array, Array], Array]


def numerov_matrix(q: Array, slope: Array, product: Product = jnp.multiply, one: Array | float = 1.0) -> Array:
    """Numerov's T = Q / (1 - Q/12) with its leading error removed: 2 cosh(sqrt Q) - 2 + Q'^2 / 240."""
    square = product(q, q)
    _, second, third, fourth = NUMEROV_SERIES
    return q + product(square, second * one + third * q + fourth * square) + NUMEROV_SLOPE * product(slope, slope)


def numerov_step(solutions: Solutions, times_matrix: Callable[[Array], Array]) -> Solutions:
    """One node outward. `times_matrix` multiplies by T at the new node."""
    values = solutions[0] + solutions[1]
    return values, solutions[1] + times_matrix(values)


def by_step(values: Inexact[Array, "node *each"]) -> tuple[Array, Array]:
    """Values and slopes at the nodes from the second to the third last, arranged (step, block, *each)."""

    def arrange(inner: Array) -> Array:
        return inner.reshape(-1, BLOCK, *inner.shape[1:]).swapaxes(0, 1)

    return arrange(values[1:-2]), arrange((values[2:-1] - values[:-3]) / 2)


class Steps(NamedTuple):
    """Numerov's matrices of a zone: matrix_at(*node) is T for each block, as a `Stack`."""

    matrix_at: Callable[..., Array]
    nodes: tuple  # of arrays (step, block, ...)


def transfer_matrices(stack: Stack, steps: Steps, dtype: jnp.dtype) -> Transfer:
    """The values and differences at each block's end, from unit ones at its start. The blocks go side by side."""

    def step(solutions: Solutions, node: tuple) -> tuple[Solutions, None]:
        return numerov_step(solutions, partial(stack.product, steps.matrix_at(*node))), None

    def cross(nodes: tuple) -> Transfer:
        values, differences = stack.unit_solutions(jax.tree.leaves(nodes)[0].shape[1])
        (values, differences), _ = jax.lax.scan(step, (values.astype(dtype), differences.astype(dtype)), nodes)
        return stack.blocks_first(values), stack.blocks_first(differences)

    return stack.in_groups(cross, steps.nodes)


def in_numerov_variables(
    wave: Solutions, edge: Edge, q: tuple[Array, ...], product: Product = jnp.multiply, one: Array | float = 1.0
) -> Solutions:
    """A value and a slope in r as u and its forward difference. `q` holds Q and its first three derivatives in x."""
    here, first, second, third = q
    z = wave[0] / jnp.sqrt(edge.spacing)
    slope = wave[1] * jnp.sqrt(edge.spacing) - edge.spacing_growth / 2 * z

    # The series for u[n] and for (u[n+1] - u[n-1]) / 2 in z and z', to the order of the propagator.
    square = product(here, here)
    cube = product(square, here)
    u = product(one - here / 12 + square / 160 + second / 240 - 61 * cube / 120960, z) + product(first / 120, slope)
    centred = product(one + here / 12 + square / 1440 - second / 240 + cube / 24192, slope)
    centred += product(first / 12 - (product(here, first) + third) / 720, z)
    return u, centred + product(numerov_matrix(here, first, product, one), u) / 2
