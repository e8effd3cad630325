"""The boundary at r_max for every channel of many points."""

import numpy as np
from jaxtyping import Float, Int

from jaxqdt._runtime.batching import Cost
from jaxqdt.solver.propagation.equations import Channels, Point
from jaxqdt.solver.propagation.tail import Boundary, FarChannel, MutualCouplings, Tail
from jaxqdt.solver.tail_slopes import each_boundary
from jaxqdt.support.arrays import AnyArray, fused, namespace

EMPTY = 40.0  # kappa r_max past which a closed channel has nothing left at r_max
_COST = Cost(32, 100_000, "adding the tail")


def boundaries(
    tail: Tail,
    channels: Channels,
    points: Point,
    reaching: np.ndarray,
    *,
    coupled: bool,
    mutual: np.ndarray | None = None,
) -> Boundary:
    """Each array is shaped (point, ..., channel). Only the channels in `reaching` feel the tail.

    If `coupled`, it couples the entrance to each of them, and the channels in `mutual` to one another. A repeat
    among those adds nothing.
    """
    entrance = np.full(len(reaching), np.argmax(channels.entrance))
    listed, incoming = _in_one_list(channels.couplings, channels.l, points, reaching, entrance)
    is_coupled = coupled and len(channels.l) > 1
    found = each_boundary(tail, listed, incoming if is_coupled else None, _COST)
    source = np.arange(len(channels.l)) + len(reaching)
    source[reaching] = np.arange(len(reaching))
    far = _by_channel(found, points.kappa2, source)
    if not is_coupled or mutual is None or len(mutual) < 2:
        return far
    return far._replace(mutual=_mutual_couplings(tail, channels, points, mutual))


def _mutual_couplings(tail: Tail, channels: Channels, points: Point, mutual: np.ndarray) -> MutualCouplings:
    (count, size), (rows, columns) = points.kappa2.shape, np.triu_indices(len(mutual), 1)
    pairs = _in_one_list(channels.couplings, channels.l, points, mutual[columns], mutual[rows])
    integrals = each_boundary(tail, *pairs, _COST).entrance_integrals.reshape(count, len(rows), 2, 2)
    source = np.full((len(mutual) - 1, size), len(rows))  # past the pairs, where a zero is put
    source[rows, mutual[columns]] = np.arange(len(rows))
    xp = namespace(integrals)
    placed = xp.pad(integrals, ((0, 0), (0, 1), (0, 0), (0, 0)))[:, source]
    masks = np.broadcast_to(mutual[:-1, None] == np.arange(size), (count, *source.shape))
    return MutualCouplings(masks, xp.moveaxis(placed, 2, -1))


@fused()
def _in_one_list(
    couplings: Float[AnyArray, "t basis basis"],
    l: Int[AnyArray, "channel"],
    points: Point,
    chosen: Int[AnyArray, "chosen"],
    partners: Int[AnyArray, "chosen"],
) -> tuple[FarChannel, FarChannel]:
    """The chosen channels of all points in one list, and the partner that each is coupled to."""
    xp = namespace(couplings, points)
    coupled_to = couplings @ points.rotation[:, None, :, chosen]

    def far_channels(channel: AnyArray, weight: AnyArray) -> FarChannel:
        elements = (coupled_to * points.rotation[:, None, :, channel]).sum(axis=2) * weight
        kappa2 = points.kappa2[:, channel]
        waves = xp.broadcast_to(l[channel], kappa2.shape)
        return FarChannel(kappa2.ravel(), waves.ravel(), elements.swapaxes(1, 2).reshape(kappa2.size, -1))

    return far_channels(chosen, 1.0), far_channels(partners, chosen != partners)


@fused()
def _by_channel(
    listed: Boundary, kappa2: Float[AnyArray, "point channel"], source: Int[AnyArray, "channel"]
) -> Boundary:
    """Put them back in their places. Every other channel just decays."""
    xp, (count, size) = namespace(listed, kappa2), kappa2.shape
    decaying = xp.stack([xp.ones((count, size)), -xp.sqrt(xp.where(kappa2.real < 0, -kappa2, kappa2) + 1e-300)], axis=1)
    empty = Boundary(xp.zeros((count, 2, size)), decaying, xp.zeros((count, size)), xp.zeros((count, 2, 2, size)))
    by_point = (xp.moveaxis(part.reshape(count, -1, *part.shape[1:]), 1, -1) for part in listed[:-1])
    return Boundary(*(xp.concatenate(parts, axis=-1)[..., source] for parts in zip(by_point, empty[:-1], strict=True)))
