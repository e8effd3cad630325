"""The coupling beyond r_m, put back by the Green's function of the reference functions.

The zone is cut into sectors, which grow with r. In each, G(r, r') = v(r) u(r') - u(r) v(r') with two uncoupled
solutions u and v. It is separable, so F = u a + v b, and the coupling V changes the constants by

    a' = -v V F,    b' = u V F.

These are summed over a few Gauss points, to all orders. At those points each wave is replaced by its closest polynomial
(Filon's rule), so a weak coupling need not follow the wavelength of an exit channel, and a state that can decay costs
no more than the lowest one. Beside Numerov's nodes, that makes a sweep of 85Rb with `lmax=2` over 40 times as quick.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.polynomial import legendre

from jaxqdt._runtime.fusion import stored
from jaxqdt._runtime.linalg import multiply
from jaxqdt.solver.propagation.constant_perturbation import GAUSS_POINTS, GAUSS_WEIGHTS, long_steps
from jaxqdt.solver.propagation.equations import Channels, Point
from jaxqdt.solver.propagation.log_derivative import AtBlockEnd, Chain, Matrix, carry
from jaxqdt.solver.propagation.numerov import Solutions
from jaxqdt.solver.propagation.tail import exit_fade, wavenumber
from jaxqdt.support.arrays import AnyArray, total

STEPS = 8  # of the uncoupled solutions in a sector
COUPLING_POINTS = 8  # points of a sector at which the coupling acts
# A closed channel that would decay by more e-folds than this across a sector is empty there, so its Q may be capped.
FASTEST_DECAY = 3.0
_SAME_K2 = 1e-9  # a channel that lies less than this below the entrance is no exit

# Positions and weights, as fractions of a sector.
SAMPLE_POSITIONS = (np.arange(STEPS)[:, None] + (1 + GAUSS_POINTS) / 2).ravel() / STEPS
SAMPLE_WEIGHTS = np.tile(GAUSS_WEIGHTS, STEPS) / (2 * STEPS)
COUPLING_POSITIONS, COUPLING_WEIGHTS = (part / 2 for part in legendre.leggauss(COUPLING_POINTS))
COUPLING_POSITIONS = COUPLING_POSITIONS + 0.5


def _cardinal(x: np.ndarray) -> Float[np.ndarray, "x point"]:
    """The polynomials that are one at one coupling point and zero at the others."""
    vandermonde = [legendre.legvander(2 * positions - 1, COUPLING_POINTS - 1) for positions in (x, COUPLING_POSITIONS)]
    return vandermonde[0] @ np.linalg.inv(vandermonde[1])


def _projection() -> Float[np.ndarray, "point sample"]:
    """From a wave's samples, a parabola on each step, to its closest polynomial at the coupling points."""
    x, weights = legendre.leggauss(COUPLING_POINTS)
    parabolas = legendre.legvander(x, 2) @ np.linalg.inv(legendre.legvander(GAUSS_POINTS, 2))
    shares = [(_cardinal((step + (1 + x) / 2) / STEPS).T * weights) @ parabolas for step in range(STEPS)]
    return np.hstack(shares) / (2 * STEPS * COUPLING_WEIGHTS[:, None])


_TO_COUPLING_POINTS = _projection()
# The Green's function has a kink at r = r'. The sum misses this much of its integral, in widths squared.
KINK_ERROR = (
    COUPLING_POSITIONS**2 / 2 - np.maximum(COUPLING_POSITIONS[:, None] - COUPLING_POSITIONS, 0) @ COUPLING_WEIGHTS
)


class Sectors(NamedTuple):
    width: Float[AnyArray, "sector"]
    r: Float[AnyArray, "sample sector"]  # the Gauss points of the steps, and then the coupling points
    radial: Float[AnyArray, "sample sector t"]  # 2 mu W there
    mixing: Float[AnyArray, "t mixing"]  # the combinations of the terms that couple channels out here
    mixing_terms: Int[AnyArray, "mixing"]  # the coupling matrix that goes with each
    fade_from: Float[AnyArray, ""]  # the radius beyond which the coupling to exit waves fades
    exit_k2: Float[AnyArray, "2"]  # the least and the most that an exit may have, above the entrance's
    doublings: Float[AnyArray, "doubling"]  # for the fastest exit in the widest sector

    def serve(self, channels: Channels, point: Point) -> Bool[Array, ""]:
        entrance = (point.kappa2 * channels.entrance).sum()
        k2 = jnp.minimum(entrance, 0) - point.kappa2
        serves_exits = ((k2 < _SAME_K2) | ((k2 > self.exit_k2[0]) & (k2 < self.exit_k2[1]))).all()
        return serves_exits & (entrance * self.width.max() ** 2 > -(jnp.pi**2))


class Uncoupled(NamedTuple):
    """The solutions u and v of each channel, which start each sector as (1, 0) and (0, 1)."""

    transfer: Float[Array, "2 2 sector channel"]  # (value or slope at its end, u or v)
    at_coupling_points: Float[Array, "point 2 sector channel"]  # faded where a wave has left or decayed
    share: Float[Array, "sector channel"]  # of the kink's correction that passes through each channel


def _softly_at_least_one(x: Array) -> Array:
    """A sharp maximum would put kinks into the dependence on field."""
    return jnp.sqrt(jnp.sqrt(jnp.sqrt(jnp.sqrt(1 + jnp.maximum(x, 0) ** 16))))


def uncoupled_solutions(
    sectors: Sectors, channels: Channels, point: Point, start: Float[Array, "2 2 channel"]
) -> Uncoupled:
    """In the first sector they begin as `start`, which takes over from Numerov's variables."""
    r, width = sectors.r[..., None], sectors.width[:, None]
    potential = sectors.radial @ jnp.diagonal(channels.asymptotic(point), axis1=1, axis2=2)
    decay2 = (potential + point.kappa2 + channels.barrier / r**2) * width**2
    decay2 = stored(decay2)
    excess = stored(_softly_at_least_one(decay2 / FASTEST_DECAY**2))
    q = stored(decay2 / excess / width**2)[:-COUPLING_POINTS].reshape(STEPS, 3, *decay2.shape[1:])
    steps = long_steps(q.swapaxes(0, 1), width / STEPS, sectors.doublings)

    def advance(pair: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        onward, samples = (matrix[:, 0, None] * pair[0] + matrix[:, 1, None] * pair[1] for matrix in step)
        return onward, samples

    is_first = np.arange(len(width))[:, None] == 0
    unit = jnp.where(is_first, start[:, :, None], np.eye(2)[:, :, None, None])
    transfer, samples = jax.lax.scan(advance, unit, tuple(jnp.moveaxis(part, 2, 0) for part in steps))
    at_coupling_points = jnp.tensordot(_TO_COUPLING_POINTS, samples.reshape(3 * STEPS, *samples.shape[2:]), 1)

    # A capped channel would answer too strongly, by the ratio of its true kappa^2 to the capped one.
    k = jnp.where(point.kappa2 <= 0, wavenumber(point.kappa2), 0.0)
    k_entrance = (k * channels.entrance).sum()
    fade = exit_fade(k - k_entrance, r[-COUPLING_POINTS:] - sectors.fade_from)
    # An exit that has faded still repels the entrance, by V V / k^2. That has the form of the kink's correction.
    faded = 1 - (fade**2).mean(axis=0)
    repulsion = faded / (KINK_ERROR @ COUPLING_WEIGHTS * width**2 * jnp.where(faded > 0, k**2 - k_entrance**2, 1.0))
    fade /= jnp.sqrt(excess[-COUPLING_POINTS:])
    share = (fade**2).mean(axis=0) / (1 + KINK_ERROR.mean() * (k * width) ** 2) + repulsion
    return Uncoupled(transfer, at_coupling_points * fade[:, None], share)


class Crossings(NamedTuple):
    """What it takes to cross each sector. Each coupling point is a shear, so the Wronskian is kept exactly."""

    transfer: Float[Array, "*sector 2 2 channel"]
    waves: Float[Array, "*sector point 2 channel"]
    share: Float[Array, "*sector channel"]
    strengths: Float[Array, "*sector point mixing"]
    first_order: Float[Array, "*sector point term"]  # the mixing terms come first
    second_order: Float[Array, "*sector point mixing"]  # makes up for the Green's function's kink

    def apply(self, couplings: Float[Array, "term channel channel"], constants: Solutions) -> tuple[Solutions, Array]:
        """Carry the constants (a, b) across one sector. Also returns F at each coupling point."""
        squares = [multiply(matrix * self.share, matrix) for matrix in couplings[: self.second_order.shape[-1]]]

        def couple(constants: Solutions, here: tuple[Array, Array]) -> tuple[Solutions, Array]:
            (a, b), (u, v) = constants, here[0][..., None]
            terms = zip(here[1], [*couplings, *squares], strict=True)
            wave = u * a + v * b
            source = multiply(total(weight * matrix for weight, matrix in terms), wave)
            return (a - v * source, b + u * source), wave

        return jax.lax.scan(couple, constants, (self.waves, jnp.hstack([self.first_order, self.second_order])))

    def undo(self, couplings: Float[Array, "term channel channel"], at_end: Solutions) -> Solutions:
        """The values and slopes at the start of one sector, from those at its end."""
        (u, v), (u_slope, v_slope) = self.transfer[..., None]
        constants = v_slope * at_end[0] - v * at_end[1], u * at_end[1] - u_slope * at_end[0]
        backward = self._replace(
            waves=self.waves[::-1], first_order=-self.first_order[::-1], second_order=-self.second_order[::-1]
        )
        return backward.apply(couplings, constants)[0]


def crossings_of(
    sectors: Sectors, channels: Channels, point: Point, uncoupled: Uncoupled
) -> tuple[Crossings, Float[Array, "mixing channel channel"]]:
    """Those of every sector, and the matrices that they all use."""
    width, strengths = sectors.width[:, None, None], (sectors.radial[-COUPLING_POINTS:] @ sectors.mixing).swapaxes(0, 1)
    first_order = strengths * COUPLING_WEIGHTS[:, None] * width
    second_order = first_order * strengths * KINK_ERROR[:, None] * width**2
    couplings = channels.asymptotic(point)[sectors.mixing_terms] * (1 - np.eye(len(channels.l)))
    transfer, waves = (jnp.moveaxis(part, 2, 0) for part in (uncoupled.transfer, uncoupled.at_coupling_points))
    return Crossings(transfer, waves, uncoupled.share, strengths, first_order, second_order), couplings


def cross_sectors(
    y: Float[Array, "channel channel"], crossings: Crossings, couplings: Float[Array, "term channel channel"]
) -> Chain:
    """Carry the log-derivative Y across the sectors in turn. Only the parity of its node count is sure."""

    def across(y: Matrix, sector: Crossings) -> AtBlockEnd:
        start = jnp.eye(len(y), dtype=y.dtype), y
        # The coupling is real, so the two parts of a complex solution cross side by side.
        (a, b), _ = sector.apply(couplings, (_real_columns(start[0]), _real_columns(start[1])))
        return AtBlockEnd(*(_as_dtype(u[:, None] * a + v[:, None] * b, y.dtype) for u, v in sector.transfer))

    return carry(y, crossings, across)


def _real_columns(matrix: Matrix) -> Float[Array, "channel column"]:
    return jnp.hstack([matrix.real, matrix.imag]) if jnp.iscomplexobj(matrix) else matrix


def _as_dtype(columns: Float[Array, "channel column"], dtype: jnp.dtype) -> Matrix:
    return jax.lax.complex(*jnp.split(columns, 2, axis=1)) if dtype.kind == "c" else columns


def waves_at_coupling_points(
    crossings: Crossings, couplings: Float[Array, "term channel channel"], values: Array, slopes: Array
) -> Float[Array, "point sector channel"]:
    """Of one solution, from its values and slopes (sector, channel) at the starts."""
    across = jax.vmap(lambda each, *start: each.apply(couplings, start)[1])
    return across(crossings, values[..., None], slopes[..., None])[..., 0].swapaxes(0, 1)
