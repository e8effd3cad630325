"""The boundary at r_max for every channel of many points."""

import jax
import numpy as np

from jaxqdt.propagation.equations import Channels, Point
from jaxqdt.propagation.free_waves import Boundary, Lane, Tail, boundary
from jaxqdt.running.batching import map_points
from jaxqdt.support.arrays import Array, assign, compiled_if_traced, is_traced, namespace

EMPTY = 40.0  # kappa r_max past which a closed channel has nothing left at r_max


def boundaries(tail: Tail, channels: Channels, points: Point, *, coupled: bool) -> Boundary:
    """Each array is shaped (point, ..., channel)."""
    count, size = points.kappa2.shape
    if is_traced(tail, points):
        needed, width = np.ones((count, size), bool), 64
    else:
        width = 24
        needed = (points.kappa2 < (EMPTY / tail.r[0]) ** 2) | channels.entrance
    point, channel = np.nonzero(needed)
    lanes, incoming = _lanes(channels, points, point, channel)
    found = map_points(boundary, (tail,), (lanes, incoming if coupled and size > 1 else None), width)

    if needed.all():
        return _by_point(found, size)
    decaying = np.stack([np.ones((count, size)), -np.sqrt(np.abs(points.kappa2))], axis=1)
    whole = Boundary(np.zeros((count, 2, size)), decaying, np.zeros((count, size)), np.zeros((count, 2, 2, size)))
    return jax.tree.map(lambda empty, part: assign(empty, (point, ..., channel), part), whole, found)


@compiled_if_traced()
def _lanes(channels: Channels, points: Point, point: Array, channel: Array) -> tuple[Lane, Lane]:
    """The chosen channels, and the entrance that goes with each."""
    entrance = channels.entrance.argmax() + 0 * channel
    own = points.rotation[point, :, channel]
    coupled_to = (own @ channels.couplings).swapaxes(0, 1)
    to_itself, to_entrance = ((coupled_to * v[:, None]).sum(axis=2) for v in (own, points.rotation[point, :, entrance]))
    return (
        Lane(points.kappa2[point, channel], channels.l[channel], to_itself),
        Lane(points.kappa2[point, entrance], channels.l[entrance], to_entrance * (channel != entrance)[:, None]),
    )


@compiled_if_traced(1)
def _by_point(lanes: Boundary, size: int) -> Boundary:
    return jax.tree.map(lambda part: namespace(part).moveaxis(part.reshape(-1, size, *part.shape[1:]), 1, -1), lanes)
