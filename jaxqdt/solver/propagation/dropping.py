"""Leaving the closed channels behind once they have decayed, so that the far sectors work on small matrices.

This second route halves the time of an atom and a rotor with 88 channels.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxqdt._runtime.linalg import invert
from jaxqdt.solver.propagation.equations import Point
from jaxqdt.solver.propagation.green import Crossings, cross_sectors
from jaxqdt.solver.propagation.log_derivative import Chain
from jaxqdt.solver.propagation.wronskian import Pair, carry_reference
from jaxqdt.support.arrays import AnyArray


class DroppedChannels(NamedTuple):
    near: Int[AnyArray, "near"]  # the first sectors, which carry every channel
    kept: Int[AnyArray, "kept"]
    dropped: Int[AnyArray, "dropped"]
    least_kappa2: Float[AnyArray, "dropped"]  # below this a channel would not have decayed in time

    def serves(self, point: Point) -> Bool[Array, ""]:
        return (point.kappa2[self.dropped] > self.least_kappa2).all()

    def split(self, crossings: Crossings) -> tuple[Crossings, Crossings]:
        """The near sectors and the far ones."""
        count = len(self.near)
        return Crossings(*(part[:count] for part in crossings)), Crossings(*(part[count:] for part in crossings))

    def of_kept(self, far: Crossings, couplings: Array, point: Point) -> tuple[Crossings, Array]:
        """The dropped channels still shift the others in second order, by -V V / kappa^2. That is one more term."""
        between = couplings[:, self.kept][:, :, self.dropped]
        virtual = -(between / point.kappa2[self.dropped]) @ between.swapaxes(1, 2)
        crossings = far._replace(
            transfer=far.transfer[..., self.kept],
            waves=far.waves[..., self.kept],
            share=far.share[..., self.kept],
            first_order=jnp.concatenate([far.first_order, far.first_order * far.strengths], axis=-1),
        )
        return crossings, jnp.concatenate([couplings[:, self.kept][:, :, self.kept], virtual])


def cross_dropping_channels(
    y: Float[Array, "channel channel"],
    crossings: Crossings,
    couplings: Float[Array, "mixing channel channel"],
    dropping: DroppedChannels,
    point: Point,
    start: Pair,
) -> Chain:
    """Y at r_max, with the nodes and growth that give the same match to the pair `start` as a whole chain would."""
    (near, far), kept, dropped = dropping.split(crossings), dropping.kept, dropping.dropped
    inner = cross_sectors(y, near, couplings)

    # Each dropped channel must join its decaying wave here. That condition eliminates it.
    outside = carry_reference(start, jnp.moveaxis(far.transfer, 0, 2), point.kappa2 <= 0)
    value, slope = outside.phi[:, dropped]
    y = inner.log_derivative
    mismatch, between = invert(y[dropped][:, dropped] - jnp.diag(slope / value)), y[kept][:, dropped]
    reduced = y[kept][:, kept] - between @ mismatch.matrix @ between.T
    outer = cross_sectors((reduced + reduced.T) / 2, *dropping.of_kept(far, couplings, point))

    # At r_max the dropped channels get a slope that misses the decaying wave's by one, which adds no level.
    last_value, last_slope = start[0][:, dropped]
    y = jnp.zeros_like(y).at[dropped, dropped].set(last_slope / last_value + 1)
    growth = mismatch.log_det + (outside.log_scale[dropped] + jnp.log(value / last_value)).sum()
    return outer._replace(
        log_derivative=y.at[kept[:, None], kept].set(outer.log_derivative),
        nodes=inner.nodes + mismatch.sign_changes + outer.nodes,
        log_growth=inner.log_growth + growth + outer.log_growth,
    )
