"""The boundary at r_max for every channel of many points."""

from functools import partial

import jax
import numpy as np

from jaxqdt.propagation.equations import Channels, Point
from jaxqdt.propagation.free_waves import Boundary, Lane, Tail, boundary
from jaxqdt.support.arrays import assign, is_traced, namespace
from jaxqdt.sweeps.batching import map_points

EMPTY = 40.0  # kappa r_max past which a closed channel has nothing left at r_max
_LANES = 64


def boundaries(tail: Tail, channels: Channels, points: Point, *, coupled: bool) -> Boundary:
    """Each array is shaped (point, ..., channel)."""
    count, size = points.kappa2.shape
    entrance = int(channels.entrance.argmax())
    coupled_to = channels.couplings @ points.rotation[:, None]
    diagonal = (points.rotation[:, None] * coupled_to).sum(axis=2)
    from_entrance = (points.rotation[:, None, :, entrance, None] * coupled_to).sum(axis=2) * ~channels.entrance

    if is_traced(tail, points):
        needed = np.ones((count, size), bool)
    else:
        needed = (points.kappa2 < (EMPTY / tail.r[0]) ** 2) | channels.entrance
    point, channel = np.nonzero(needed)
    lanes = Lane(points.kappa2[point, channel], channels.l[channel], diagonal[point, :, channel])
    incoming = Lane(
        points.kappa2[point, entrance], np.full(len(point), channels.l[entrance]), from_entrance[point, :, channel]
    )
    found = map_points(boundary, (tail,), (lanes, incoming if coupled and size > 1 else None), _LANES)

    if needed.all():
        return (_by_point if is_traced(found) else _by_point.__wrapped__)(found, size)
    decaying = np.stack([np.ones((count, size)), -np.sqrt(np.abs(points.kappa2))], axis=1)
    whole = Boundary(np.zeros((count, 2, size)), decaying, np.zeros((count, size)), np.zeros((count, 2, 2, size)))
    return jax.tree.map(lambda empty, part: assign(empty, (point, ..., channel), part), whole, found)


@partial(jax.jit, static_argnums=1)
def _by_point(lanes: Boundary, size: int) -> Boundary:
    return jax.tree.map(lambda part: namespace(part).moveaxis(part.reshape(-1, size, *part.shape[1:]), 1, -1), lanes)
