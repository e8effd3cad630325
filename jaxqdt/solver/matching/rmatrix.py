"""From the radial solutions to R, K, S and T: Sections II B and II C of the paper."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Inexact

from jaxqdt._runtime.linalg import invert, multiply
from jaxqdt.solver.propagation.log_derivative import Matrix
from jaxqdt.solver.propagation.tail import Boundary

TYPICAL_PHASE = 1 / 6  # radians by which a wave at r_m turns in one step
_CANCELLED = 1e-11  # a sum that is this small beside its terms has no sure digit left after a solve

Wave = Inexact[Array, "2 channel"]  # a value and a slope in each channel
Mask = Bool[Array, "channel"]


class Match(NamedTuple):
    """F = s A + c B, so that R = B / A. Keeping the ratio unformed keeps its poles out of the way."""

    a: Inexact[Array, "channel solution"]
    b: Inexact[Array, "channel solution"]
    size: Float[Array, "channel"]  # of each channel's rows, which span many decades under a barrier

    def solve(self, conditions: Complex[Array, "channel"]) -> tuple[Matrix, Complex[Array, ""]]:
        """(A - t B)^-1 for a diagonal t, and log det(A - t B) of the rows over their size."""
        inverse = invert((self.a - conditions[:, None] * self.b) / self.size[:, None], True)
        return inverse.matrix / self.size, inverse.log_det + 1j * jnp.pi * inverse.sign_changes

    def b_of(self, solutions: Complex[Array, "solution wave"], comes_in: Bool[Array, "channel wave"]) -> Matrix:
        """B of these combinations. Far under a barrier its terms cancel wholly, and what is left counts as zero."""
        b = multiply(self.b, solutions)
        terms = multiply(*(_magnitude(jax.lax.stop_gradient(part)) for part in (self.b, solutions)))
        return jnp.where((_magnitude(b) < _CANCELLED * terms) & ~comes_in, 0, b)


def _magnitude(values: Array) -> Array:
    return abs(values.real) + abs(values.imag)


class Eliminated(NamedTuple):
    matrix: Complex[Array, "channel channel"]  # R (1 - t R)^-1
    solutions: Complex[Array, "channel channel"]  # G = F L of Eq. (14), at the radius of the match
    log_det: Complex[Array, ""]  # of A - t B, whose zeros are the poles of both


def reference_functions(phi: Wave, psi: Wave, is_open: Mask) -> tuple[Wave, Wave]:
    """s and c: (phi, psi) if open, and Eqs. (8) and (9) if closed. They are normalised to s' c - c' s = 1."""
    return jnp.where(is_open, phi, (phi - psi) / 2**0.5), jnp.where(is_open, psi, (phi + psi) / 2**0.5)


def match(log_derivative: Matrix, phi: Wave, psi: Wave, is_open: Mask) -> Match:
    """Eq. (13), for F = 1 and F' = Y. On Numerov's nodes slopes are differences, so this is the two-point match."""
    return match_solutions(jnp.eye(len(log_derivative)), log_derivative, phi, psi, is_open)


def match_solutions(
    values: Inexact[Array, "channel solution"],
    slopes: Inexact[Array, "channel solution"],
    phi: Wave,
    psi: Wave,
    is_open: Mask,
) -> Match:
    s, c = (wave[..., None] for wave in reference_functions(phi, psi, is_open))
    a, b = c[0] * slopes - c[1] * values, s[1] * values - s[0] * slopes
    return Match(a, b, row_size(phi, psi, is_open))


def eliminate(matched: Match, conditions: Complex[Array, "channel"]) -> Eliminated:
    """Eqs. (14) to (19): the combinations of solutions that meet a condition t in each channel.

    t is 1 in a closed channel, whose growing wave is removed. It is 0 in a channel that keeps a standing wave, and i in
    one with an outgoing wave, which takes the step of Eq. (20) in the same solve.
    """
    solutions, log_det = matched.solve(conditions)
    return Eliminated(matched.b_of(solutions, jnp.eye(len(solutions), dtype=bool)), solutions, log_det)


def r_matrix(matched: Match) -> Matrix:
    """R of Eq. (13), over all channels."""
    return eliminate(matched, jnp.zeros(len(matched.size), complex)).matrix


def k_matrix(matched: Match, is_open: Mask) -> Matrix:
    """K = R_oo + R_oc (1 - R_cc)^-1 R_co, Eqs. (18) and (19). Closed rows and columns are zero."""
    return eliminate(matched, jnp.where(is_open, 0j, 1)).matrix * jnp.outer(is_open, is_open)


def t_matrix(matched: Match, is_open: Mask) -> tuple[Complex[Array, "channel channel"], Eliminated]:
    """T = 1 - S with S = (1 - iK)^-1 (1 + iK), Eqs. (20) and (21), and the solutions that give it."""
    outgoing = eliminate(matched, jnp.where(is_open, 1j, 1))
    return -2j * outgoing.matrix * jnp.outer(is_open, is_open), outgoing


def entrance_k_matrix(matched: Match, is_open: Mask, entrance: Mask) -> Eliminated:
    """K for the entrance alone, with outflow in every other open channel. Its diagonal element is tan(delta)."""
    return eliminate(matched, scattering_conditions(is_open, entrance))


def scattering_conditions(is_open: Mask, entrance: Mask) -> Complex[Array, "channel"]:
    return jnp.where(is_open, jnp.where(entrance, 0, 1j), 1)


def row_size(phi: Wave, psi: Wave, is_open: Mask) -> Float[Array, "channel"]:
    wave = jnp.where(is_open, psi, phi)
    if jnp.iscomplexobj(wave):
        return jnp.linalg.norm(jnp.stack([wave[0], wave[1] / TYPICAL_PHASE]), axis=0)
    return jnp.hypot(wave[0], wave[1] / TYPICAL_PHASE)


def add_tail(matched: Match, far: Boundary, entrance: Mask) -> Match:
    """Add the phases and the couplings beyond r_max, by Born's integrals.

    A coupling W changes A by the integral of c W F, and B by minus that of s W F. Each part is a shear, so that S stays
    exactly unitary. They come in the order of the radii at which they act, which matters under a barrier.
    """
    rows, integrals = entrance[None], far.entrance_integrals[None]
    if far.mutual is not None:
        rows, integrals = jnp.vstack([rows, far.mutual.rows]), jnp.vstack([integrals, far.mutual.integrals])
    (ss, sc), (cs, cc) = jnp.moveaxis(integrals, 0, 2)  # (row, channel); the first letter is the row's own wave
    rows = 1.0 * rows

    def symmetric_times(part: Inexact[Array, "row channel"], matrix: Array) -> Array:
        return multiply(rows.T, part @ matrix) + multiply(part.T, rows @ matrix)

    def mix(coefficients: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (a, b), (e, sc, cs) = coefficients, row
        a, b = a + jnp.outer(e, cs @ a), b - jnp.outer(cs, e @ b)
        return (a + jnp.outer(sc, e @ a), b - jnp.outer(e, sc @ b)), None

    a = matched.a + symmetric_times(cc, matched.b)
    (a, b), _ = jax.lax.scan(mix, (a, matched.b.astype(a.dtype)), (rows, sc, cs))
    return matched._replace(a=a, b=b - symmetric_times(ss, a) - far.phase[:, None] * a)


def levels_at_match(log_derivative: Matrix, phi: Wave, psi: Wave, is_open: Mask) -> Float[Array, ""]:
    """The levels that the node counts on either side of a match leave out. With loss there is no such count."""
    if jnp.iscomplexobj(log_derivative):
        return jnp.full((), jnp.nan)
    value, slope = jnp.where(is_open, psi, phi) / row_size(phi, psi, is_open)
    return invert(value[:, None] * log_derivative * value - jnp.diag(value * slope)).sign_changes
