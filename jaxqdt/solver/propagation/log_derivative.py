"""The regular solution across successive blocks, as its log-derivative matrix Y = slope / value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Inexact

from jaxqdt._runtime.linalg import invert, multiply
from jaxqdt.solver.propagation.numerov import Transfer

HARD_WALL = 1e20  # stands for the infinite Y of Eq. (6)

Matrix = Inexact[Array, "channel channel"]


class Chain(NamedTuple):
    log_derivative: Matrix
    nodes: Float[Array, ""]  # zeros of det F passed on the way, if Y is real
    log_growth: Inexact[Array, ""]  # of det F, and of each block's symmetriser; of their moduli if Y is real
    at_starts: Inexact[Array, "block channel channel"]  # Y at the start of each block
    back_steps: Inexact[Array, "block channel channel"]  # F at the start of each block over F at its end


class AtBlockEnd(NamedTuple):
    """The solutions that began a block as F = 1 and F' = Y."""

    values: Matrix
    slopes: Matrix
    # Makes `values` symmetric from the right, so that its pivots count the nodes. Without it only their parity is sure.
    symmetriser: Matrix | None = None


def carry(y: Matrix, blocks: Any, across: Callable[[Matrix, Any], AtBlockEnd]) -> Chain:
    """Take Y across the blocks in turn. Each is shorter than half a wavelength."""

    def cross(y: Matrix, block: Any) -> tuple[Matrix, Any]:
        values, slopes, symmetriser = across(y, block)
        inverse = invert(values if symmetriser is None else multiply(values, symmetriser))
        back = inverse.matrix if symmetriser is None else multiply(symmetriser, inverse.matrix)
        return symmetrised(multiply(slopes, back)), (inverse.sign_changes, inverse.log_det, y, back)

    y, (nodes, growth, at_starts, back_steps) = jax.lax.scan(cross, y, blocks)
    return Chain(y, nodes.sum(), growth.sum(), at_starts, back_steps)


def chain(y: Matrix, transfer: Transfer) -> Chain:
    """Across blocks whose transfer matrices are known."""
    size = len(y)

    def across(y: Matrix, block: Transfer) -> AtBlockEnd:
        values, slopes = (part[:, :size] + multiply(part[:, size:], y) for part in block)
        return AtBlockEnd(values, slopes, block[0][:, size:].T)

    return carry(y.astype(jnp.result_type(y, transfer[0])), transfer, across)


def from_wall(transfer: Transfer) -> Chain:
    return chain(HARD_WALL * jnp.eye(transfer[0].shape[1]), transfer)


def symmetrised(matrix: Matrix) -> Matrix:
    return (matrix + matrix.T) / 2


class _Span(NamedTuple):
    """With values F and G at its ends, the slopes there are (across G - start F) and (end G - across^T F)."""

    start: Matrix
    across: Matrix
    end: Matrix
    nodes: Float[Array, ""]  # of the solutions that vanish at its start


def join_in_pairs(y: Matrix | None, transfer: Transfer) -> tuple[Matrix, Float[Array, ""]]:
    """The last Y of `chain` and its nodes, from a first Y or from a wall.

    It takes twice the arithmetic, but about eight rounds in place of some hundreds, which suits an accelerator.
    """
    spans = jax.vmap(_span)(*transfer)
    while (count := len(spans.nodes)) > 1:
        paired = count - count % 2
        joined = jax.vmap(_join)(*(_Span(*(part[first:paired:2] for part in spans)) for first in (0, 1)))
        spans = _Span(*(jnp.concatenate([new, old[paired:]]) for new, old in zip(joined, spans, strict=True)))
    whole = _Span(*(part[0] for part in spans))
    if y is not None:
        whole = _join(_Span(0 * y, 0 * y, y, jnp.zeros(())), whole)
    return symmetrised(whole.end), whole.nodes


def _span(values: Inexact[Array, "channel 2*channel"], slopes: Inexact[Array, "channel 2*channel"]) -> _Span:
    size = len(values)
    across = invert(values[:, size:]).matrix
    return _Span(multiply(across, values[:, :size]), across, multiply(slopes[:, size:], across), jnp.zeros(()))


def _join(first: _Span, second: _Span) -> _Span:
    """Eliminate the point between them. The signs of its pivots count the new nodes."""
    inverse = invert(symmetrised(first.end + second.start))
    onward = multiply(inverse.matrix, second.across)
    return _Span(
        first.start - multiply(multiply(first.across, inverse.matrix), first.across.T),
        multiply(first.across, onward),
        second.end - multiply(second.across.T, onward),
        first.nodes + second.nodes + inverse.sign_changes,
    )
