"""The regular solution at the end of many blocks, with the blocks joined in pairs.

It takes twice the arithmetic of `chain`, but a few rounds in place of one step for each block, which suits an
accelerator.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxqdt._runtime.linalg import invert, multiply
from jaxqdt.solver.propagation.numerov import Transfer
from jaxqdt.support.arrays import Array


class _Span(NamedTuple):
    """With values F and G at its ends, the slopes there are (across G - start F) and (end G - across^T F)."""

    start: Float[Array, "channel channel"]
    across: Float[Array, "channel channel"]
    end: Float[Array, "channel channel"]
    nodes: Float[Array, ""]  # of the solutions that vanish at its start


def _span(values: Float[Array, "channel 2*channel"], slopes: Float[Array, "channel 2*channel"]) -> _Span:
    size = len(values)
    across = invert(values[:, size:]).matrix
    return _Span(multiply(across, values[:, :size]), across, multiply(slopes[:, size:], across), jnp.zeros(()))


def _join(first: _Span, second: _Span) -> _Span:
    """Eliminate the point between them. The signs of its pivots count the new nodes."""
    middle = first.end + second.start
    inverse = invert((middle + middle.T) / 2)
    onward = multiply(inverse.matrix, second.across)
    return _Span(
        first.start - multiply(multiply(first.across, inverse.matrix), first.across.T),
        multiply(first.across, onward),
        second.end - multiply(second.across.T, onward),
        first.nodes + second.nodes + inverse.sign_changes,
    )


def from_wall_by_pairs(transfer: Transfer) -> tuple[Float[Array, "channel channel"], Float[Array, ""]]:
    """Y at the end, and the number of nodes."""
    spans = jax.vmap(_span)(*transfer)
    while (count := len(spans.nodes)) > 1:
        paired = count - count % 2
        joined = jax.vmap(_join)(*(_Span(*(part[first:paired:2] for part in spans)) for first in (0, 1)))
        spans = _Span(*(jnp.concatenate([new, old[paired:]]) for new, old in zip(joined, spans, strict=True)))
    return (spans.end[0] + spans.end[0].T) / 2, spans.nodes[0]
