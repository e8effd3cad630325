"""Y at r_min: infinite at a wall, Eq. (6), or complex where the wave is absorbed.

Near an absorber the solutions are semiclassical, F = K^(-1/2) (incoming + outgoing) with K^2 = -Q. A term in 1/r^2
added to K^2 makes this right to third order in the wavelength for a pure power of r.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Inexact

from jaxqdt._runtime.linalg import invert, multiply
from jaxqdt.solver.propagation.equations import Absorber, Channels, MovingWall, Point, ReturningWave, Zone
from jaxqdt.solver.propagation.log_derivative import HARD_WALL, Matrix, symmetrised
from jaxqdt.solver.propagation.numerov import in_numerov_variables

_ROOT_STEPS = 14  # of Newton and Schulz; enough for eigenvalues that span a factor of 1000
_SQUARINGS, _TAYLOR_TERMS = 6, 10  # of an exponential; good to rounding for up to 6 radians
# Q and its first three derivatives at the first of four nodes.
_FORWARD_DIFFERENCES = np.array([[1, 0, 0, 0], [-11 / 6, 3, -3 / 2, 1 / 3], [2, -5, 4, -1], [-1, 3, -3, 1]])


def at_r_min(channels: Channels, point: Point) -> Matrix:
    """Y in r, among the point's channels."""
    unit = jnp.eye(len(channels.l))
    if channels.inner is None:
        return HARD_WALL * unit
    condition = channels.inner.condition
    return unit / condition.gap if isinstance(condition, MovingWall) else _absorbing(condition, channels, point)


def at_first_node(zone: Zone, channels: Channels, point: Point) -> Matrix:
    """The same in Numerov's variables."""
    y, unit = at_r_min(channels, point), jnp.eye(len(channels.l))
    if channels.inner is None or channels.inner.edge is None:
        return y
    radial, energy, centrifugal, curvature = (_FORWARD_DIFFERENCES @ part[:4] for part in zone)
    diagonal = energy[:, None] * point.kappa2 + centrifugal[:, None] * channels.barrier + curvature[:, None]
    q = jnp.tensordot(radial, channels.asymptotic(point), 1) + diagonal[:, None] * unit
    u, difference = in_numerov_variables((unit, y), channels.inner.edge, tuple(q), multiply, unit)
    return symmetrised(multiply(difference, invert(u).matrix))


def _absorbing(absorber: Absorber, channels: Channels, point: Point) -> Complex[Array, "channel channel"]:
    def wavenumbers(r: Float[Array, "r"], radial: Inexact[Array, "r t"]) -> Inexact[Array, "r channel channel"]:
        langer = 1 / 4 - ((absorber.power - 2) / 4) ** 2
        diagonal = point.kappa2 + (channels.barrier + langer) / r[:, None] ** 2
        q = jnp.tensordot(radial, couplings, 1) + diagonal[:, None] * unit
        own = (jnp.diagonal(q, axis1=1, axis2=2) * channels.entrance).sum(axis=1)
        return jax.vmap(_square_root)(-jnp.where(is_empty, own[:, None, None] * unit, q))

    unit, couplings = jnp.eye(len(channels.l)), channels.asymptotic(point)
    is_empty = (couplings == 0).all(axis=(0, 1))  # a channel that only fills up a block has no K, and borrows one
    before, k, after = wavenumbers(absorber.r, absorber.radial)
    # The amplitude's slope, K' / 2K, without which the boundary would reflect a percent of the flux.
    narrowing = symmetrised(multiply(invert(k).matrix, after - before)) / (2 * (absorber.r[2] - absorber.r[0]))
    if (returning := absorber.returning) is None:
        return -1j * k - narrowing
    ratio = _outgoing_over_incoming(returning, absorber, wavenumbers(returning.r, returning.radial))
    root = _square_root(k)
    return symmetrised(-1j * root @ (unit - ratio) @ invert(unit + ratio, True).matrix @ root) - narrowing


def _outgoing_over_incoming(
    returning: ReturningWave, absorber: Absorber, k: Inexact[Array, "point channel channel"]
) -> Complex[Array, "channel channel"]:
    """At r_min. Towards the origin F tends to r^(n/4) [exp(i(x + phi)) - (1 - y) / (1 + y) exp(-i(x + phi))]."""
    (y, s, strength, r, weights, _), power, unit = returning, absorber.power, jnp.eye(k.shape[-1])
    nu = 1 / (power - 2)
    x = 2 * nu * jnp.sqrt(strength) / absorber.r[1] ** (power / 2 - 1)
    phi = jnp.arctan(s - 1 / jnp.tan(jnp.pi * nu)) - jnp.pi * nu / 2 - jnp.pi / 4

    # The rest of Q adds a phase on the way from the origin, in the order of the radii.
    added = weights[:, None, None] * (k - (jnp.sqrt(strength) / r ** (power / 2))[:, None, None] * unit)
    turns = jax.vmap(_exponential)(1j * added)
    turned, _ = jax.lax.scan(lambda so_far, turn: (multiply(turn, so_far), None), unit + 0j, turns)
    share = jnp.where((y >= 0) & (y <= 1), 1.0, jnp.nan) * (1 - y) / (1 + y)
    return -share * jnp.exp(-2j * (x + phi)) * multiply(turned, turned.T)


def _square_root(matrix: Matrix) -> Matrix:
    """Of a positive matrix, by products alone. An eigensolver's derivative would fail at a degeneracy."""
    size, unit = jax.lax.stop_gradient(jnp.abs(matrix).sum(axis=1).max()), jnp.eye(len(matrix), dtype=matrix.dtype)

    def step(pair: tuple[Matrix, Matrix], _: None) -> tuple[tuple[Matrix, Matrix], None]:
        root, inverse_root = pair
        correction = (3 * unit - multiply(inverse_root, root)) / 2
        return (multiply(root, correction), multiply(correction, inverse_root)), None

    return jax.lax.scan(step, (matrix / size, unit), length=_ROOT_STEPS)[0][0] * jnp.sqrt(size)


def _exponential(matrix: Complex[Array, "channel channel"]) -> Complex[Array, "channel channel"]:
    """JAX's own has a branch and calls LAPACK."""
    small, unit = matrix / 2**_SQUARINGS, jnp.eye(len(matrix)) + 0j
    orders = np.arange(_TAYLOR_TERMS, 0, -1.0)
    series, _ = jax.lax.scan(lambda total, order: (unit + multiply(small, total) / order, None), unit, orders)
    return jax.lax.scan(lambda power, _: (multiply(power, power), None), series, length=_SQUARINGS)[0]
