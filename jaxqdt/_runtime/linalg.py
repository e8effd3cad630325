"""Linear algebra on many small matrices at once.

The elimination is written out for two reasons. The node count needs the signs of its pivots, and batched LAPACK calls
can deadlock jaxlib 0.10 when a caller's program holds two of them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Inexact, Int

from jaxqdt._runtime import devices
from jaxqdt._runtime.small_product import small_product
from jaxqdt.support.arrays import AnyArray, total

_CACHED_ELEMENTS = 6500  # of matrices that are worked on together
_SMALL = 8  # up to this size, vectorising across matrices beats a library product
_PANEL = 8  # pivots
_TINY_PIVOT = 1e-100  # stands in for zero
_SOLVED_AT_ONCE, _MOST_BLOCKS = 24, 3  # rows in a block of `solve`, and its blocks, each of which is compiled anew


class Inverse(NamedTuple):
    matrix: Array
    log_det: Array  # the sum of the pivots' logarithms: of their moduli if real, principal values if complex
    sign_changes: Array  # negative pivots of a real matrix, plus row swaps


def multiply(a: Array, b: Array) -> Array:
    if len(b) <= _SMALL:
        return (a[:, :, None] * b).sum(axis=1)
    if jnp.iscomplexobj(b) and not jnp.iscomplexobj(a):  # a complex product would take twice the arithmetic
        return jax.lax.complex(*jnp.split(a @ jnp.hstack([b.real, b.imag]), 2, axis=1))
    return a @ b


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def invert(matrix: Inexact[Array, "n n"], pivoting: bool = False) -> Inverse:
    """Gauss-Jordan elimination. Unpivoted, a real symmetric matrix has as many negative pivots as eigenvalues."""
    eliminate = _in_panels if devices.is_accelerator() and len(matrix) > _SMALL else _row_by_row
    work, pivots, order = eliminate(matrix, pivoting)
    changes, index = jnp.zeros(()), jnp.arange(len(matrix))
    if pivoting:
        work = work[order][:, jnp.argsort(order)]
        changes += ((order[:, None] > order) & (index[:, None] < index)).sum()
    if jnp.iscomplexobj(matrix):
        return Inverse(work, jnp.log(pivots).sum(), changes)
    return Inverse(work, jnp.log(jnp.abs(pivots)).sum(), changes + (pivots < 0).sum())


def _largest(column: Inexact[Array, "n"], used: Bool[Array, "n"]) -> Int[Array, ""]:
    return jnp.argmax(jnp.where(used, -1.0, abs(column.real) + abs(column.imag)))


def _row_by_row(matrix: Inexact[Array, "n n"], pivoting: bool) -> tuple[Array, Array, Array]:
    """The inverse with its rows and columns out of order, the pivots, and the row of each."""
    index = jnp.arange(len(matrix))

    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        work, used = state
        column = work[:, k]
        chosen = _largest(column, used) if pivoting else k
        is_chosen = index == chosen
        if pivoting and len(matrix) <= _SMALL:  # across many small matrices, a masked sum beats a gather
            pivot, row = (column * is_chosen).sum(), (work * is_chosen[:, None]).sum(axis=0)
        else:
            pivot, row = column[chosen], work[chosen]
        pivot = jnp.where(pivot == 0, _TINY_PIVOT, pivot)
        row = jnp.where(index == k, 1, row) / pivot
        work = jnp.where(is_chosen[:, None], row, jnp.where(index == k, 0, work) - column[:, None] * row)
        return (work, used | is_chosen if pivoting else used), (pivot, chosen)

    (work, _), (pivots, order) = jax.lax.scan(eliminate, (matrix, index < 0), index, unroll=devices.is_accelerator())
    return work, pivots, order


def _in_panels(matrix: Inexact[Array, "n n"], pivoting: bool) -> tuple[Array, Array, Array]:
    """The same steps, noted down for a panel of columns and then applied to the whole matrix as one product.

    That takes an accelerator an eighth of the passes. A CPU gains nothing by it below 128 channels, and little above.
    """
    size, spare = len(matrix), -len(matrix) % _PANEL
    index, slots = jnp.arange(size + spare), jnp.arange(_PANEL)

    def cross_panel(state: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        work, used_before = state

        # The matrix so far is `work`, less its rows and columns that held the panel's pivots, minus columns^T rows.
        def eliminate(noted: tuple[Array, Array, Array], slot: Array) -> tuple[tuple[Array, Array, Array], tuple]:
            (columns, rows, used), k = noted, first + slot
            column = jnp.where(used & ~used_before, 0, work[:, k]) - (rows[:, k, None] * columns).sum(axis=0)
            chosen = _largest(column, used) if pivoting else k
            row = jnp.where((index >= first) & (index < k), 0, work[chosen])
            row -= (columns[:, chosen, None] * rows).sum(axis=0)
            pivot = jnp.where(column[chosen] == 0, _TINY_PIVOT, column[chosen])

            is_slot, is_chosen = (slots == slot)[:, None], index == chosen
            columns = jnp.where(is_slot, jnp.where(is_chosen, -1, column), jnp.where(is_chosen, 0, columns))
            rows = jnp.where(is_slot, jnp.where(index == k, 1, row) / pivot, jnp.where(index == k, 0, rows))
            return (columns, rows, used | is_chosen), (pivot, chosen)

        blank = jnp.zeros_like(work[:_PANEL])
        (columns, rows, used), pivots = jax.lax.scan(
            eliminate, (blank, blank, used_before), slots, unroll=devices.is_accelerator()
        )
        held_a_pivot = (used & ~used_before)[:, None] | ((index >= first) & (index < first + _PANEL))
        return (jnp.where(held_a_pivot, 0, work) - columns.T @ rows, used), pivots

    padded = jnp.pad(matrix, (0, spare)) + jnp.diag(index >= size).astype(matrix.dtype)
    (work, _), (pivots, order) = jax.lax.scan(cross_panel, (padded, index < 0), index[::_PANEL])
    return work[:size, :size], pivots.ravel()[:size], order.ravel()[:size]


@invert.defjvp
def _invert_jvp(pivoting: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Inverse, Inverse]:
    inverse = invert(primals[0], pivoting)
    relative = multiply(inverse.matrix, tangents[0])
    return inverse, Inverse(-multiply(relative, inverse.matrix), jnp.trace(relative), jnp.zeros(()))


def solve(matrix: Complex[Array, "n n"], vector: Complex[Array, "n"]) -> tuple[Complex[Array, "n"], Complex[Array, ""]]:
    """The solution, and the logarithm of the determinant. Eliminating by blocks takes a third of an inverse's work."""
    blocks = min(-(-len(matrix) // _SOLVED_AT_ONCE), _MOST_BLOCKS)
    system, eliminated, log_det = jnp.column_stack([matrix, vector]), [], jnp.zeros((), matrix.dtype)
    for count in map(len, np.array_split(np.arange(len(matrix)), blocks)):
        inverse = invert(system[:count, :count])
        eliminated.append(inverse.matrix @ system[:count, count:])
        system, log_det = system[count:, count:] - system[count:, :count] @ eliminated[-1], log_det + inverse.log_det
    solution = eliminated.pop()[:, 0]
    for rows in reversed(eliminated):
        solution = jnp.concatenate([rows[:, -1] - rows[:, :-1] @ solution, solution])
    return solution, log_det


def linear_recurrence(
    matrices: Inexact[Array, "step n n"], sources: Inexact[Array, "step n"], first: Inexact[Array, "n"]
) -> Inexact[Array, "step n"]:
    """x after each step x -> matrix (x + source). An accelerator joins the steps in pairs, in a few rounds."""

    def apply(matrix: Array, vector: Array) -> Array:
        return (matrix * vector[..., None, :]).sum(axis=-1)

    def step(x: Array, here: tuple[Array, Array]) -> tuple[Array, Array]:
        return (apply(here[0], x + here[1]),) * 2

    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0] @ earlier[0], apply(later[0], earlier[1]) + later[1]

    if not devices.is_accelerator():
        return jax.lax.scan(step, first, (matrices, sources))[1]
    return jax.lax.associative_scan(join, (matrices, apply(matrices, sources.at[0].add(first))))[1]


class Stack:
    """One square matrix for each block of a grid. Small ones keep the block as their last axis."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.blocks_last = size <= _SMALL
        self.column_axis = 1 if self.blocks_last else 2
        self.identity = self.constant(np.eye(size))

    def constant(self, matrix: AnyArray) -> Array:
        return matrix[..., None] if self.blocks_last else matrix

    def scalars(self, values: Array) -> Array:
        """One number a block."""
        return values if self.blocks_last else values[:, None, None]

    def rows(self, values: Array) -> Array:
        """One number for each (block, row)."""
        return values.T[:, None] if self.blocks_last else values[:, :, None]

    def combine(self, weights: Array, matrices: Array) -> Array:
        """The sum over t of weights[block, t] * matrices[t]."""
        if len(matrices) > 6:
            return jnp.einsum("bt,tij->ijb" if self.blocks_last else "bt,tij->bij", weights, matrices)
        return total(self.scalars(weights[:, t]) * self.constant(matrices[t]) for t in range(len(matrices)))

    def product(self, a: Array, b: Array) -> Array:
        return small_product(a.astype(jnp.result_type(a, b)), b) if self.blocks_last else a @ b

    def unit_solutions(self, blocks: int) -> tuple[Array, Array]:
        """The values (I, 0) and slopes (0, I) from which a block's transfer matrix grows."""
        ones = self.scalars(jnp.ones(blocks))
        values, slopes = np.split(np.eye(2 * self.size), 2)
        return ones * self.constant(values), ones * self.constant(slopes)

    def in_groups(self, function: Callable[[Any], Any], steps: Any) -> Any:
        """function(steps) for arrays (step, block, ...). A CPU takes as many blocks at a time as its cache holds."""
        blocks = jax.tree.leaves(steps)[0].shape[1]
        if self.blocks_last or devices.is_accelerator():
            return function(steps)
        group = max(n for n in (1, 2, 4, 8) if n == 1 or (blocks % n == 0 and n * self.size**2 <= _CACHED_ELEMENTS))
        grouped = jax.tree.map(lambda leaf: leaf.reshape(len(leaf), -1, group, *leaf.shape[2:]).swapaxes(0, 1), steps)
        return jax.tree.map(lambda leaf: leaf.reshape(blocks, *leaf.shape[2:]), jax.lax.map(function, grouped))

    def blocks_first(self, matrices: Array) -> Array:
        return jnp.moveaxis(matrices, -1, 0) if self.blocks_last else matrices

    def blocks_placed(self, matrices: Array) -> Array:
        """The way back from `blocks_first`."""
        return jnp.moveaxis(matrices, 0, -1) if self.blocks_last else matrices
