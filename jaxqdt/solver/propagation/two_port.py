"""The sectors from r_max in to r_m, for any solution that the short range may send into them.

The few channels that can reach r_max are the ports. Their slopes there are left open, and every other channel decays.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxqdt._runtime.linalg import invert
from jaxqdt.solver.propagation.dropping import DroppedChannels
from jaxqdt.solver.propagation.equations import Point
from jaxqdt.solver.propagation.green import Crossings
from jaxqdt.solver.propagation.wronskian import Pair, carry_reference


class TwoPort(NamedTuple):
    """How a solution's value and slope here go with those of the ports at r_max.

    slope = log_derivative value + through^T port_slope
    port_value = through value + echo port_slope
    """

    log_derivative: Float[Array, "channel channel"]
    through: Float[Array, "port channel"]
    echo: Float[Array, "port port"]


def two_port(
    crossings: Crossings,
    couplings: Float[Array, "mixing channel channel"],
    dropping: DroppedChannels | None,
    ports: Int[Array, "port"],
    point: Point,
    start: Pair,
) -> TwoPort:
    """At r_m. `start` holds the decaying waves at r_max."""
    size = len(point.kappa2)
    is_port, (value, slope) = (jnp.arange(size) == ports[:, None]), start[0]
    decay = jnp.where(is_port.any(axis=0), 0.0, slope / value)
    no_echo = jnp.zeros((len(ports), len(ports)))
    if dropping is None:
        return _inward(TwoPort(jnp.diag(decay), 1.0 * is_port, no_echo), crossings, couplings)

    (near, far), kept = dropping.split(crossings), dropping.kept
    outer = TwoPort(jnp.diag(decay[kept]), 1.0 * is_port[:, kept], no_echo)
    outer = _inward(outer, *dropping.of_kept(far, couplings, point))

    # The dropped channels join here, each with its own decaying wave.
    value, slope = carry_reference(start, jnp.moveaxis(far.transfer, 0, 2), point.kappa2 <= 0).phi
    joined = TwoPort(
        jnp.diag(slope / value).at[kept[:, None], kept].set(outer.log_derivative),
        jnp.zeros((len(ports), size)).at[:, kept].set(outer.through),
        outer.echo,
    )
    return _inward(joined, near, couplings)


def _inward(outer: TwoPort, crossings: Crossings, couplings: Float[Array, "term channel channel"]) -> TwoPort:
    ports, size = outer.through.shape

    def cross(outer: TwoPort, sector: Crossings) -> tuple[TwoPort, None]:
        at_end = jnp.eye(size, size + ports), jnp.hstack([outer.log_derivative, outer.through.T])
        value, slope = sector.undo(couplings, at_end)
        onward = invert(value[:, :size]).matrix
        y, through = slope[:, :size] @ onward, outer.through @ onward
        return TwoPort((y + y.T) / 2, through, outer.echo - through @ value[:, size:]), None

    return jax.lax.scan(cross, outer, crossings, reverse=True)[0]
