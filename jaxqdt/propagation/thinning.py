"""Leaving the closed channels behind once they have decayed, so that the far stretches work on small matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxqdt.propagation.chain import Chain
from jaxqdt.propagation.equations import Point
from jaxqdt.propagation.reference import Pair, carry_reference
from jaxqdt.propagation.weak_coupling import Crossings, cross_stretches
from jaxqdt.support.arrays import Array
from jaxqdt.support.linalg import invert


class Thinning(NamedTuple):
    near: Int[Array, "near"]  # the first stretches, which carry every channel
    kept: Int[Array, "kept"]
    dropped: Int[Array, "dropped"]
    least_kappa2: Float[Array, "dropped"]  # below this a channel would not have decayed in time

    def serves(self, point: Point) -> Bool[Array, ""]:
        return (point.kappa2[self.dropped] > self.least_kappa2).all()

    def split(self, crossings: Crossings) -> tuple[Crossings, Crossings]:
        """The near stretches and the far ones."""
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


def thinned_chain(
    y: Float[Array, "channel channel"],
    crossings: Crossings,
    couplings: Float[Array, "mixing channel channel"],
    thinning: Thinning,
    point: Point,
    start: Pair,
) -> Chain:
    """Y at r_max, with the nodes and growth that give the same match to the pair `start` as a whole chain would."""
    (near, far), kept, dropped = thinning.split(crossings), thinning.kept, thinning.dropped
    inner = cross_stretches(y, near, couplings)

    # Each dropped channel must join its decaying wave here. That condition eliminates it.
    outside = carry_reference(start, jnp.moveaxis(far.transfer, 0, 2), point.kappa2 <= 0)
    value, slope = outside.phi[:, dropped]
    y = inner.log_derivative
    mismatch, between = invert(y[dropped][:, dropped] - jnp.diag(slope / value)), y[kept][:, dropped]
    reduced = y[kept][:, kept] - between @ mismatch.matrix @ between.T
    outer = cross_stretches((reduced + reduced.T) / 2, *thinning.of_kept(far, couplings, point))

    # At r_max the dropped channels get a slope that misses the decaying wave's by one, which adds no level.
    last_value, last_slope = start[0][:, dropped]
    y = jnp.zeros_like(y).at[dropped, dropped].set(last_slope / last_value + 1)
    growth = mismatch.log_det + (outside.log_scale[dropped] + jnp.log(value / last_value)).sum()
    return outer._replace(
        log_derivative=y.at[kept[:, None], kept].set(outer.log_derivative),
        nodes=inner.nodes + mismatch.sign_changes + outer.nodes,
        log_growth=inner.log_growth + growth + outer.log_growth,
    )
