"""What the solver answers at one point: for the entrance channel alone, or for every wave that can come in."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Inexact

from jaxqdt.solver.matching.rmatrix import Mask, Match, entrance_k_matrix, t_matrix
from jaxqdt.solver.propagation.equations import Traits
from jaxqdt.solver.propagation.log_derivative import Matrix
from jaxqdt.support.arrays import AnyArray, squared_modulus


class Response(NamedTuple):
    """The entrance channel's column of K, as a ratio of functions that have no poles.

    amplitudes[entrance] / denominator is tan(delta). The other entries are the outgoing waves of open channels.
    The denominator vanishes at a resonance or, below threshold, at a bound level.
    """

    amplitudes: Complex[AnyArray, "channel"]
    denominator: Complex[AnyArray, ""]
    levels_below: Float[AnyArray, ""]  # plus a constant, if channels are open; NaN with absorption
    uncorrected: Complex[AnyArray, "2"]  # the entrance amplitude and denominator without the Green's function
    resolved: Bool[AnyArray, ""]  # whether the grid is fine enough for this point
    # All of these have been divided by this factor. It turns quickly with the field, but jumps where an exit opens.
    exit_phase: Complex[AnyArray, ""]
    # With absorption: its share of Im tan(delta), times |denominator|^2.
    absorbed: Float[AnyArray, ""] | None = None


class Transitions(NamedTuple):
    """Only the columns of channels at the entrance's threshold hold, unless the grid was made for `matrices`."""

    t: Complex[AnyArray, "channel channel"]
    absorbed: Float[AnyArray, "channel"]  # the chance, for a wave that comes in by each channel
    jost: Complex[AnyArray, ""]  # a determinant without poles, whose zeros are the poles of S
    resolved: Bool[AnyArray, ""]


class Joined(NamedTuple):
    """A match, with what is needed to read a response from it."""

    match: Match
    log_derivative: Matrix  # at the radius of the match
    log_normalisation: Complex[Array, ""]  # of the smooth factor that takes the poles out of its determinant
    is_open: Mask
    traits: Traits


class Matched(NamedTuple):
    """The match at r_m, the one that includes the coupling beyond, and what follows from them."""

    bare: Match
    full: Joined
    response: Response


def entrance_response(
    joined: Joined, entrance: Mask
) -> tuple[Complex[Array, "channel"], Complex[Array, ""], Float[Array, ""] | None]:
    """The amplitudes, denominator and absorbed flux of a `Response`."""
    k, solutions, log_det = entrance_k_matrix(joined.match, joined.is_open, entrance)
    column, denominator = (k * entrance).sum(axis=1) * joined.is_open, _determinant(joined, log_det)
    if not joined.traits.is_lossy:
        return column * denominator, denominator, None
    missing = (column * entrance).sum().imag - (squared_modulus(column) * ~entrance).sum()
    absorbed = _absorbed(joined, solutions @ entrance[:, None], missing[None])[0]
    return column * denominator, denominator, absorbed * squared_modulus(denominator)


def transitions(matched: Matched) -> Transitions:
    joined, resolved = matched.full, matched.response.resolved
    t, outgoing = t_matrix(joined.match, joined.is_open)
    absorbed = jnp.zeros(len(t))
    if joined.traits.is_lossy:
        # A unit sine wave brings in a flux of 1/4.
        missing = (2 * (t.real * jnp.eye(len(t))).sum(axis=0) - squared_modulus(t).sum(axis=0)) / 4
        absorbed = 4 * _absorbed(joined, outgoing.solutions, missing) * joined.is_open
    return Transitions(t, absorbed, _determinant(joined, outgoing.log_det), resolved)


def _determinant(joined: Joined, log_det: Complex[Array, ""]) -> Complex[Array, ""]:
    # A closed row is sqrt(2) times an open one, which would make a step at each threshold.
    return jnp.exp(log_det + joined.log_normalisation - jnp.log(2.0) / 2 * (~joined.is_open).sum())


def _absorbed(
    joined: Joined, solutions: Inexact[Array, "channel wave"], missing: Float[Array, "wave"]
) -> Float[Array, "wave"]:
    """The flux that each solution sends inwards, -F^+ Im(Y) F, which keeps its digits however small it is.

    Decay goes on beyond the match too. It is then the flux that is `missing` at infinity.
    """
    if joined.traits.has_decay:
        return missing
    return -(solutions.conj() * (joined.log_derivative.imag @ solutions)).sum(axis=0).real
