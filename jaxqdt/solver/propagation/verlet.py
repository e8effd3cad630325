"""The cross-check's propagator: extrapolated Stoermer-Verlet steps in r itself, in sectors that end on the joins."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from jaxqdt._runtime.linalg import Stack
from jaxqdt.solver.propagation.equations import Channels, Point
from jaxqdt.solver.propagation.numerov import Transfer
from jaxqdt.support.arrays import AnyArray

_SUBSTEPS = range(1, 7)  # six sweeps of a sector extrapolate to twelfth order
_FASTEST_DECAY = 3.0  # across a sector; a channel that decays faster is empty there


def _schedule() -> np.ndarray:
    """For each visit to a point: its position, the steps in slope and in value, and a finished sweep's weight."""
    rows = []
    for n in _SUBSTEPS:
        weight = np.prod([n**2 / (n**2 - m**2) for m in _SUBSTEPS if m != n])
        rows += [(i / n, (1 if 0 < i < n else 0.5) / n, (i < n) / n, (i == n) * weight) for i in range(n + 1)]
    return np.array(rows).T


VISITS, _PUSH, _DRIFT, _WEIGHT = _schedule()


class CoupledSectors(NamedTuple):
    width: Float[AnyArray, "sector"]
    r: Float[AnyArray, "visit sector"]
    radial: Inexact[AnyArray, "visit sector t"]  # 2 mu W


def coupled_transfer(sectors: CoupledSectors, channels: Channels, point: Point) -> Transfer:
    stack, couplings = Stack(len(channels.l)), channels.asymptotic(point)

    def cross(some: tuple[Array, Array, Array]) -> Transfer:
        (widths,), radii, radials = some
        most = (_FASTEST_DECAY / widths[:, None]) ** 2
        kappa2, width = jnp.where(point.kappa2.real < most, point.kappa2, most), stack.scalars(widths)
        start = [part.astype(kappa2.dtype) for part in stack.unit_solutions(len(widths))]

        def visit(state: tuple[Array, ...], stop: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
            value, slope, value_sum, slope_sum = state
            r, radial, push, drift, weight = stop
            own = kappa2 + channels.barrier / r[:, None] ** 2
            q = stack.combine(radial, couplings) + stack.rows(own) * stack.identity
            slope = slope + push * width * stack.product(q, value)
            # A sweep that has ended is added to the extrapolation, and the next one starts afresh.
            onward = (
                jnp.where(drift == 0, start[0], value + drift * width * slope),
                jnp.where(drift == 0, start[1], slope),
            )
            return (*onward, value_sum + weight * value, slope_sum + weight * slope), None

        stops = (radii, radials, _PUSH, _DRIFT, _WEIGHT)
        (_, _, values, slopes), _ = jax.lax.scan(visit, (*start, 0 * start[0], 0 * start[1]), stops)
        return stack.blocks_first(values), stack.blocks_first(slopes)

    return stack.in_groups(cross, (sectors.width[None], sectors.r, sectors.radial))
