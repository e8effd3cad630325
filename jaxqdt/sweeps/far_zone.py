"""The boundary at r_max for every channel of many points."""

import jax
import numpy as np

from jaxqdt.propagation.equations import Channels, Point
from jaxqdt.propagation.free_waves import Boundary, Lane, Tail, boundary
from jaxqdt.support.arrays import assign, known_value, namespace
from jaxqdt.sweeps.batching import map_points

_EMPTY = 40.0  # kappa r_max past which a closed channel has nothing left at r_max
_LANES = 32


def boundaries(tail: Tail, channels: Channels, points: Point, *, coupled: bool) -> Boundary:
    """Each array is shaped (point, ..., channel)."""
    xp, (count, size) = namespace(points), points.kappa2.shape
    entrance = int(channels.entrance.argmax())
    coupled_to = channels.couplings @ points.rotation[:, None]
    diagonal = (points.rotation[:, None] * coupled_to).sum(axis=2)
    from_entrance = (points.rotation[:, None, :, entrance, None] * coupled_to).sum(axis=2) * ~channels.entrance

    known = known_value(points.kappa2)
    needed = np.ones((count, size), bool) if known is None else (known < (_EMPTY / tail.r[0]) ** 2) | channels.entrance
    point, channel = np.nonzero(needed)
    lanes = Lane(points.kappa2[point, channel], channels.l[channel], diagonal[point, :, channel])
    incoming = Lane(points.kappa2[point, entrance], np.full(len(point), channels.l[entrance]), from_entrance[point, :, channel])
    found = map_points(boundary, (tail,), (lanes, incoming if coupled and size > 1 else None), _LANES)

    decaying = xp.stack([np.ones((count, size)), -xp.sqrt(xp.where(needed, 1.0, points.kappa2))], axis=1)
    empty = Boundary(np.zeros((count, 2, size)), decaying, np.zeros((count, size)), np.zeros((count, 2, 2, size)))
    return jax.tree.map(lambda whole, part: assign(whole, (point, ..., channel), part), empty, found)
