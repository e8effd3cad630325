"""The match to reference functions, and the elimination of closed channels."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxqdt._runtime.linalg import invert, multiply
from jaxqdt.solver.propagation.tail import Boundary
from jaxqdt.support.arrays import Array

TYPICAL_PHASE = 1 / 6  # radians by which a wave at r_m turns in one step


class Match(NamedTuple):
    """F = s A + c B, so that R = B / A. Keeping the ratio unformed keeps its poles out of the way."""

    a: Array
    b: Array
    size: Array  # of each channel's rows, which span many decades under a barrier

    def reduce(self, boundary_condition: Array) -> tuple[Array, Array]:
        """(I - R t)^-1 R for a diagonal t, and log det(A - t B) of the rows over their size.

        t is 1 in a channel that must decay, i in one that only flows out, and 0 in one that is kept.
        """
        inverse, log_det = self.solve(boundary_condition)
        return multiply(self.b, inverse), log_det

    def solve(self, boundary_condition: Array) -> tuple[Array, Array]:
        inverse = invert((self.a - boundary_condition[:, None] * self.b) / self.size[:, None], True)
        return inverse.matrix / self.size, inverse.log_det + 1j * jnp.pi * inverse.sign_changes


class Response(NamedTuple):
    """The entrance channel's answer at one point, as a ratio of functions that have no poles.

    amplitudes[entrance] / denominator is tan(delta). The other entries are the outgoing waves of open channels.
    The denominator vanishes at a resonance or, below threshold, at a bound level.
    """

    amplitudes: Array
    denominator: Array
    levels_below: Array  # plus a constant, if channels are open
    uncorrected: Array  # the entrance amplitude and denominator without the Green's function
    resolved: Array  # whether the grid is fine enough for this point
    # All of these have been divided by this factor. It turns quickly with the field, but jumps where an exit opens.
    exit_phase: Array


class Matched(NamedTuple):
    """The match at r_m, the one that includes the coupling beyond, and what follows from them."""

    bare: Match
    full: Match
    response: Response


def reference_pair(phi: Array, psi: Array, is_open: Array) -> tuple[Array, Array]:
    """The paper's s and c: (phi, psi) if open and (phi -+ psi) / sqrt(2) if closed, with s' c - c' s = 1."""
    return jnp.where(is_open, phi, (phi - psi) / 2**0.5), jnp.where(is_open, psi, (phi + psi) / 2**0.5)


def match(log_derivative: Array, phi: Array, psi: Array, is_open: Array) -> Match:
    """Match F = I, F' = Y. On a Numerov grid the slopes are differences, which makes this the two-point match."""
    return match_solutions(jnp.eye(len(log_derivative)), log_derivative, phi, psi, is_open)


def match_solutions(values: Array, slopes: Array, phi: Array, psi: Array, is_open: Array) -> Match:
    """Match any number of solutions, one in each column."""
    s, c = (wave[..., None] for wave in reference_pair(phi, psi, is_open))
    a, b = c[0] * slopes - c[1] * values, s[1] * values - s[0] * slopes
    return Match(a, b, row_size(phi, psi, is_open))


def row_size(phi: Array, psi: Array, is_open: Array) -> Array:
    value, slope = jnp.where(is_open, psi, phi)
    return jnp.hypot(value, slope / TYPICAL_PHASE)


def add_tail(matched: Match, far: Boundary, entrance: Array) -> Match:
    """Add the phases and the entrance's coupling beyond r_max.

    With F = s A + c B, a coupling W changes A by the integral of c W F, and B by minus that of s W F. Only the
    entrance's row and column of W count out there. The four parts are applied in turn, each as a shear, so that S stays
    exactly unitary.
    """
    (ss, sc), (cs, cc) = far.entrance_integrals  # the first letter is the entrance's wave
    a, b, e = matched.a, matched.b, 1.0 * entrance
    a = a + jnp.outer(e, cc @ b) + jnp.outer(cc, e @ b)
    a, b = a + jnp.outer(e, cs @ a), b - jnp.outer(cs, e @ b)
    a, b = a + jnp.outer(sc, e @ a), b - jnp.outer(e, sc @ b)
    b = b - jnp.outer(e, ss @ a) - jnp.outer(ss, e @ a)
    return matched._replace(a=a, b=b - far.phase[:, None] * a)  # each channel's own s W s


def scattering_conditions(is_open: Array, entrance: Array) -> Array:
    """A standing wave in the entrance, outflow in the other open channels and decay in the closed ones."""
    return jnp.where(is_open, jnp.where(entrance, 0, 1j), 1)


def entrance_response(matched: Match, is_open: Array, entrance: Array, log_normalisation: Array) -> tuple[Array, Array]:
    """The amplitudes and denominator of a `Response`. The normalisation removes their poles."""
    reduced, log_det = matched.reduce(scattering_conditions(is_open, entrance))
    # A closed row is sqrt(2) times an open one, which would make a step at each threshold.
    denominator = jnp.exp(log_det + log_normalisation - jnp.log(2.0) / 2 * (~is_open).sum())
    return (reduced * entrance).sum(axis=1) * is_open * denominator, denominator


def levels_at_match(log_derivative: Array, phi: Array, psi: Array, is_open: Array) -> Array:
    """The levels that the node counts on either side of a match leave out."""
    value, slope = jnp.where(is_open, psi, phi) / row_size(phi, psi, is_open)
    return invert(value[:, None] * log_derivative * value - jnp.diag(value * slope)).sign_changes
