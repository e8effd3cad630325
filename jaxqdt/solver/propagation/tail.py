"""Waves beyond r_max, where the potential is a first-order perturbation.

An open channel has s -> sin(kr - l pi/2) / sqrt(k) and c -> cos(kr - l pi/2) / sqrt(k). In a closed channel c is the
decaying wave, equal to one at r_max, and s is zero.
"""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Inexact, Int

from jaxqdt._runtime.fusion import stored
from jaxqdt.solver.propagation import equations
from jaxqdt.support.arrays import AnyArray

SMALLEST_K = 1e-11
_FADE_PHASE = 28.0  # radians; fading an oscillation out over so many changes its integral by 5e-5
_EXIT_FADE_PHASE = 40.0  # the same for an exit wave, which gives 3e-7
FADED_PHASE = 1.5 * _EXIT_FADE_PHASE  # after which 1e-5 of the coupling is left
_WRITTEN_OUT = 16  # steps of a recurrence, which covers g waves
_NEAR_EDGE = np.array([0, 6, 8])  # points of the quadrature within a hundredth of r_max
_LEAST_COUPLED_PHASE = 5e-5  # k r_max below which the entrance counts as at threshold


class Tail(NamedTuple):
    """A quadrature from r_max to infinity. Its first point is r_max, with the potential there as its weight."""

    r: Float[AnyArray, "point"]
    radial: Inexact[AnyArray, "point t"]  # 2 mu W times the weight
    orders: Int[AnyArray, "order"]  # 0 to at least the highest l; its length fixes the recurrences
    weights: Float[AnyArray, "point"]
    fade_from: Float[AnyArray, ""]  # where the coupling to fast exit waves began to fade, or infinity if it did not


class MutualCouplings(NamedTuple):
    """Those beyond r_max among channels other than the entrance. Each pair stands in one row."""

    rows: Bool[AnyArray, "row channel"]  # true for the one channel that the row belongs to
    integrals: Inexact[AnyArray, "row 2 2 channel"]  # as `entrance_integrals`


class Boundary(NamedTuple):
    """The uncoupled solutions and their r-derivatives at r_max, and what is left to add beyond."""

    s: Inexact[Array, "2 *channel"]
    c: Inexact[Array, "2 *channel"]
    # The multiple of c still to be added to s. Under a barrier the sum would hide their Wronskian.
    phase: Inexact[Array, "*channel"]
    entrance_integrals: Inexact[Array, "2 2 *channel"]  # of (s, c) of the entrance, W, and (s, c) of this channel
    mutual: MutualCouplings | None = None  # None where the entrance does not feel them


class FarChannel(NamedTuple):
    """One channel at one point. Out here channels are independent, so one compiled kernel serves every basis."""

    kappa2: Inexact[AnyArray, ""]
    l: Int[AnyArray, ""]
    couplings: Float[AnyArray, "t"]  # to itself, or if this is the entrance, to the other channel


def tail_quadrature(r_max: float, highest_wave: int) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoidal rule in ln r, with doubly exponential ends."""
    gap = 4.2 / (50 + 2 * highest_wave)
    last = int(14.5 / gap)
    t = np.arange(-11, last + 14)
    soft = np.logaddexp(0, t / 4 - np.exp(-t / 4))
    soft_slope = (1 + np.exp(-t / 4)) / 4 / (1 + np.exp(np.exp(-t / 4) - t / 4))
    runaway = 0.2 * np.exp((t - last) / 3)
    r = r_max * np.exp(4 * gap * soft + runaway)
    return np.append(r_max, r), np.append(1.0, r * (4 * gap * soft_slope + runaway / 3))


def wavenumber(kappa2: Array) -> Array:
    """k if the channel is open, and kappa if not, which is complex with decay."""
    if jnp.iscomplexobj(kappa2):
        return jnp.where(kappa2.imag == 0, wavenumber(kappa2.real), jnp.sqrt(jnp.where(kappa2.imag == 0, 1, kappa2)))
    return jnp.sqrt(jnp.maximum(jnp.abs(kappa2), SMALLEST_K**2))


def exit_fade(beat: Array, distance: Array) -> Array:
    """One, falling smoothly to zero once an exit wave has beaten many times against the entrance wave."""
    return jnp.exp(-(jnp.clip(beat * jnp.maximum(distance, 0) / _EXIT_FADE_PHASE, 0, 3) ** 6))


def _over_orders(step: Callable[[Any, Any], Any], state: Any, orders: Iterable[int]) -> Any:
    """Written out, a short recurrence fuses into one loop over the radii. A long one would take too long to compile."""
    if len(orders := list(orders)) <= _WRITTEN_OUT:
        return reduce(step, orders, state)
    return jax.lax.scan(lambda state, order: (step(state, order), None), state, np.array(orders, float))[0]


def _recur(lower: Array, upper: Array, x: Array, l: Array, highest: int) -> Array:
    """From orders -1 and 0 up to order l."""

    def step(state: tuple[Array, Array], order: Array) -> tuple[Array, Array]:
        lower, upper = state
        return upper, jnp.where(order < l, (2 * order + 1) / x * upper - lower, upper)

    return _over_orders(step, (lower, upper), range(highest))[1]


def riccati_bessel(l: Array, x: Array, highest: int) -> tuple[Array, Array]:
    """x j_l(x) and -x y_l(x), each to full relative accuracy."""
    x = x * jnp.ones(jnp.shape(l))
    sin, cos = stored(jnp.sin(x)), stored(jnp.cos(x))
    irregular = _recur(-sin, cos, x, l, highest)
    if highest == 0:
        return sin, irregular
    # Under the barrier the recurrence for the regular function is unstable, and its series takes over.
    under = x < l
    small = jnp.where(under, x, 0.5)
    series = _over_orders(
        lambda series, k: 1 - series * small**2 * (1 / (2.0 * k * (2 * l + 2 * k + 1))),
        jnp.ones_like(x),
        range(10 + highest + highest // 2, 0, -1),
    )
    series = _over_orders(
        lambda series, order: series * jnp.where(order <= l, small / (2 * order + 1), 1.0),
        series,
        range(1, highest + 1),
    )
    return jnp.where(under, small * series, _recur(cos, sin, jnp.where(under, 1.0, x), l, highest)), irregular


def _decay_polynomial(x: Array, l: Array, highest: int) -> Array:
    """exp(x) x k_l(x) over (1 + 1/x)^l, which keeps it from overflowing at small x."""
    shrink, one = x / (1 + x), jnp.ones_like(x * l)

    def step(state: tuple[Array, Array, Array], order: Array) -> tuple[Array, Array, Array]:
        lower, upper, result = state
        higher = (2 * order + 1) / (1 + x) * upper + lower * shrink
        return upper * shrink, higher, jnp.where(l == order + 1, higher, result)

    return _over_orders(step, (one, one, one), range(highest))[2]


def free_waves(r: Array, r_max: Array, kappa2: Array, l: Array, highest: int) -> tuple[Array, Array]:
    """s and c. The arguments broadcast."""
    k, is_open = wavenumber(kappa2), equations.is_open(kappa2)
    x = k * r
    s, c = riccati_bessel(l, jnp.where(is_open, x.real, 1.0), highest)
    decaying = jnp.exp(k * r_max - x)
    if highest:
        decaying *= _decay_polynomial(x, l, highest) / _decay_polynomial(k * r_max, l, highest)
        decaying *= ((1 + 1 / x) / (1 + 1 / (k * r_max))) ** l
    return jnp.where(is_open, s / jnp.sqrt(k), 0.0), jnp.where(is_open, c / jnp.sqrt(k), decaying)


class _Waves(NamedTuple):
    values: Array  # (s or c, point)
    slopes: Array  # (s or c,) at r_max
    k: Array  # zero if closed
    l: Array


def _at_edge(tail: Tail, weighted: Array) -> tuple[Array, Array, Array]:
    """A function and its first two derivatives at r_max, from its weighted values on the quadrature."""
    r, f = tail.r[_NEAR_EDGE], weighted[_NEAR_EDGE] / tail.weights[_NEAR_EDGE]
    slopes = jnp.diff(f) / jnp.diff(r)
    half_curvature = (slopes[1] - slopes[0]) / (r[2] - r[0])
    return f[0], slopes[0] - half_curvature * (r[1] - r[0]), 2 * half_curvature


def _integrals(tail: Tail, potential: Array, one: _Waves, other: _Waves) -> Array:
    """The integrals (2, 2) of the potential times each product of two waves.

    Whatever oscillates faster than the quadrature can follow is faded out smoothly. That changes its integral only
    by a boundary term at r_max, which is put back.
    """

    def faded(beat: Array) -> Array:
        return -jnp.expm1(-((jnp.clip(beat * tail.r - (one.l + other.l + 4), 0, 100) / _FADE_PHASE) ** 6))

    def nonzero(divisor: Array, fade: Array) -> Array:
        return jnp.where(fade[0] > 0, divisor, 1.0)

    k_sum = one.k + other.k
    all_of_it, sum_term = faded(jnp.abs(one.k - other.k)), faded(4 * one.k * other.k / (k_sum + SMALLEST_K))
    kept = potential * (1 - all_of_it)
    total = (one.values[:, None] * other.values * kept)[:, :, 1:].sum(axis=2)
    wronskians = one.slopes[:, None] * other.values[:, 0] - one.values[:, None, 0] * other.slopes
    total += potential[0] * all_of_it[0] * wronskians / nonzero(one.k**2 - other.k**2, all_of_it)

    (s1, c1), (s2, c2) = one.values, other.values
    cosine, sine, removed = (c1 * c2 - s1 * s2) / 2, (s1 * c2 + c1 * s2) / 2, kept * sum_term
    beat = sum(
        jnp.sqrt(nonzero(jnp.maximum(w.k**2 - w.l * (w.l + 1) / tail.r[0] ** 2, w.k**2 / 4), sum_term) + SMALLEST_K**2)
        for w in (one, other)
    )
    value, slope, curvature = _at_edge(tail, removed)
    # Three terms of integration by parts. With fewer, an exit wave's echo from r_max ripples through every result.
    in_phase, out_of_phase = slope / beat**2, (value - curvature / beat**2) / beat
    cosine, sine = (
        removed[1:] @ cosine[1:] + in_phase * cosine[0] + out_of_phase * sine[0],
        removed[1:] @ sine[1:] + in_phase * sine[0] - out_of_phase * cosine[0],
    )
    return total - jnp.array([[-cosine, sine], [sine, cosine]])


def _waves(tail: Tail, channel: FarChannel) -> _Waves:
    def at(r: Array) -> Array:
        return jnp.stack(free_waves(r, tail.r[0], channel.kappa2, channel.l, len(tail.orders) - 1))

    values, slopes = stored(at(tail.r)), jax.jvp(at, (tail.r[0],), (1.0,))[1]
    return _Waves(
        values, slopes, jnp.where(equations.is_open(channel.kappa2), wavenumber(channel.kappa2).real, 0.0), channel.l
    )


def boundary(tail: Tail, channel: FarChannel, entrance: FarChannel | None) -> Boundary:
    """The channel and the entrance go through each step as one batch, which compiles faster than each on its own."""
    sides = jax.tree.map(lambda *parts: jnp.stack(parts), *([channel] if entrance is None else [channel, entrance]))
    waves = jax.vmap(partial(_waves, tail))(sides)
    potentials = sides.couplings @ tail.radial.T  # (side, point): the channel's own, then its coupling to the entrance
    own, incoming = (_Waves(*(part[side] for part in waves)) for side in (0, -1))
    is_open = equations.is_open(channel.kappa2)
    if entrance is not None:
        # At threshold this coupling has no first-order effect, and its size against the waves would cost every digit.
        counts = is_open & (incoming.k * tail.r[0] > _LEAST_COUPLED_PHASE)
        fade = exit_fade(own.k - incoming.k, tail.r - tail.fade_from)
        potentials = jnp.stack([potentials[0], counts * fade * potentials[1]])
    integrals = jax.vmap(partial(_integrals, tail), (0, 0, None))(potentials, waves, own)  # (side, 2, 2)
    (ss, sc), (_, cc) = integrals[0]

    # Shears, in the order in which an incoming wave meets them, keep the Wronskian exactly one.
    sine, cosine = jnp.stack([own.values[:, 0], own.slopes], axis=1)
    cosine = jnp.exp(sc) * (cosine - cc * jnp.where(is_open, sine, np.array([0.0, 1.0])))

    between = jnp.zeros((2, 2))
    if entrance is not None:
        between = integrals[1]
        # At threshold the phase of a higher wave would cost every digit too, as it multiplies a huge irregular part.
        ss = jnp.where(is_open & (own.l > incoming.l) & (own.k * tail.r[0] <= _LEAST_COUPLED_PHASE), 0.0, ss)
    return Boundary(jnp.exp(-sc) * sine, cosine, ss, between)
