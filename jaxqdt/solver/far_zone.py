"""The boundary at r_max for every channel of many points."""

import numpy as np
from jaxtyping import Float, Int

from jaxqdt._runtime.batching import Cost, map_points
from jaxqdt.solver.propagation.equations import Channels, Point
from jaxqdt.solver.propagation.tail import Boundary, Lane, Tail, boundary
from jaxqdt.support.arrays import Array, fused, namespace

EMPTY = 40.0  # kappa r_max past which a closed channel has nothing left at r_max
_LANE_COST = Cost(32, 100_000, "adding the tail")


def boundaries(tail: Tail, channels: Channels, points: Point, reaching: np.ndarray, *, coupled: bool) -> Boundary:
    """Each array is shaped (point, ..., channel). Only the channels in `reaching` feel the tail."""
    lanes, incoming = _lanes(channels, points, reaching)
    is_coupled = coupled and len(channels.l) > 1
    found = map_points(boundary, (tail,), (lanes, incoming if is_coupled else None), _LANE_COST)
    source = np.arange(len(channels.l)) + len(reaching)
    source[reaching] = np.arange(len(reaching))
    return _by_channel(found, points.kappa2, source)


@fused()
def _lanes(channels: Channels, points: Point, reaching: Int[Array, "lane"]) -> tuple[Lane, Lane]:
    """The chosen channels of all points in one list, and the entrance that goes with each."""
    xp, entrance = namespace(channels, points), channels.entrance.argmax() + 0 * reaching
    own = points.rotation[:, :, reaching]
    coupled_to = channels.couplings @ own[:, None]

    def lane(channel: Array, weight: Array) -> Lane:
        couplings = (coupled_to * points.rotation[:, None, :, channel]).sum(axis=2) * weight
        kappa2 = points.kappa2[:, channel]
        l = xp.broadcast_to(channels.l[channel], kappa2.shape)
        return Lane(kappa2.ravel(), l.ravel(), couplings.swapaxes(1, 2).reshape(kappa2.size, -1))

    return lane(reaching, 1.0), lane(entrance, reaching != entrance)


@fused()
def _by_channel(lanes: Boundary, kappa2: Float[Array, "point channel"], source: Int[Array, "channel"]) -> Boundary:
    """Put the lanes back in their places. Every other channel just decays."""
    xp, (count, size) = namespace(lanes, kappa2), kappa2.shape
    decaying = xp.stack([xp.ones((count, size)), -xp.sqrt(xp.abs(kappa2) + 1e-300)], axis=1)
    empty = Boundary(xp.zeros((count, 2, size)), decaying, xp.zeros((count, size)), xp.zeros((count, 2, 2, size)))
    by_point = (xp.moveaxis(part.reshape(count, -1, *part.shape[1:]), 1, -1) for part in lanes)
    return Boundary(*(xp.concatenate(parts, axis=-1)[..., source] for parts in zip(by_point, empty, strict=True)))
