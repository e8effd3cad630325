"""Every root of a short Chebyshev series, in a fixed number of steps."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex

_STEPS = 40
_START = 1.4  # the Bernstein ellipse on which the iteration begins
_FAR = 1e3  # where a root that runs off is held


def value_and_slope(series: Complex[Array, "term"], x: Array) -> tuple[Array, Array]:
    """By Clenshaw's recurrence."""

    def step(state: tuple[Array, ...], coefficient: Array) -> tuple[tuple[Array, ...], None]:
        b1, b2, d1, d2 = state
        return (coefficient + 2 * x * b1 - b2, b1, 2 * b1 + 2 * x * d1 - d2, d1), None

    start: tuple[Array, ...] = (0j * x,) * 4
    (b1, b2, d1, d2), _ = jax.lax.scan(step, start, series[1:], reverse=True)
    return series[0] + x * b1 - b2, b1 + x * d1 - d2


def series_roots(series: Complex[Array, "term"]) -> Complex[Array, "term-1"]:
    """Aberth's iteration. It carries no derivative."""
    series, count = jax.lax.stop_gradient(series), len(series) - 1
    circle = _START * np.exp(2j * np.pi * (np.arange(count) + 0.3) / count)

    def step(roots: Array, _: None) -> tuple[Array, None]:
        value, slope = value_and_slope(series, roots)
        apart = roots[:, None] - roots
        others = jnp.where(apart != 0, 1 / jnp.where(apart != 0, apart, 1), 0).sum(axis=1)
        moved = roots - value / (slope - value * others)
        return jnp.where(jnp.abs(moved) < _FAR, moved, roots), None

    return jax.lax.scan(step, jnp.asarray((circle + 1 / circle) / 2), length=_STEPS)[0]
