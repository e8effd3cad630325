"""Derivatives outside jit, from the value's own kernel and one more for each mode.

JAX would trace and compile a kernel anew for each choice of arguments, and in every process. These are stored like any
other. Nothing is kept between the two passes of reverse mode, and a result that is not used costs no derivative.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import zero_from_primal

from jaxqdt._runtime.linear_maps import linear_map
from jaxqdt.support.arrays import concatenate, total
from jaxqdt.support.tangents import holding, movable, moves
from jaxqdt.support.tracing import settle

_POINTS_AT_ONCE = 256  # each has a gradient of its own in what they share, until those are added up

Given = tuple[tuple, tuple]  # what the points share, and what each has of its own
Differentiated = tuple[Callable[..., Any], tuple, tuple[bool, ...]]  # a kernel, its options, and its free leaves


@dataclass(frozen=True, eq=False)
class Mapped:
    """A kernel, and how to run it or its derivatives over many points: run(kernel, shared, points, **options)."""

    kernel: Callable[..., Any]
    options: tuple
    run: Callable[..., Any]
    run_derivative: Callable[..., Any]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative_kernels(mapped: Mapped, given: Given) -> Any:
    return mapped.run(mapped.kernel, *given, **dict(mapped.options))


@partial(with_derivative_kernels.defjvp, symbolic_zeros=True)
def _rule(mapped: Mapped, primals: tuple[Given], tangents: tuple[Given]) -> tuple[Any, Any]:
    (given,), changes = primals, jax.tree.leaves(tangents)
    moving = list(map(moves, changes))
    # All that a point has of its own counts as free, so that the field and the energy need no kernels of their own.
    shared_moving = moving[: len(jax.tree.leaves(given[0]))]
    free, shared = (*shared_moving, *map(movable, jax.tree.leaves(given[1]))), sum(shared_moving)
    run = partial(mapped.run_derivative, of=(mapped.kernel, mapped.options, free))

    def forward(given: Given, changes: list) -> list:
        each, supplied = compress(zip(jax.tree.leaves(given), moving, strict=True), free), iter(changes)
        padded = [next(supplied) if is_moving else np.zeros(leaf.shape, leaf.dtype) for leaf, is_moving in each]
        return run(forward_mode, (given[0], padded[:shared]), (given[1], padded[shared:]))

    def transposed(given: Given, weights: list) -> list:
        sums, own = [], []
        for start in range(0, len(weights[0]), _POINTS_AT_ONCE):
            some = slice(start, start + _POINTS_AT_ONCE)
            gradients = run(reverse_mode, given[:1], jax.tree.map(lambda x, some=some: x[some], (given[1], weights)))
            sums.append([gradient.sum(axis=0) for gradient in gradients[:shared]])
            own.append(gradients[shared:])
        return list(compress([*map(total, zip(*sums, strict=True)), *concatenate(own)], compress(moving, free)))

    results = settle(with_derivative_kernels(mapped, given))
    found = iter(linear_map(forward, transposed, given, list(filter(moves, changes)), _movable_leaves(results)))
    return results, jax.tree.map(lambda leaf: next(found) if movable(leaf) else zero_from_primal(leaf, True), results)


def forward_mode(shared: tuple, d_shared: list, point: tuple, d_point: list, *, of: Differentiated) -> list:
    function, free = _of_free_leaves(of, (shared, point))
    return jax.jvp(function, (free,), (d_shared + d_point,))[1]


def reverse_mode(shared: tuple, point: tuple, weights: list, *, of: Differentiated) -> list:
    return jax.vjp(*_of_free_leaves(of, (shared, point)))[1](weights)[0]


def _of_free_leaves(of: Differentiated, given: Given) -> tuple[Callable[[list], list], list]:
    kernel, options, free = of
    return holding(lambda given: _movable_leaves(kernel(*given[0], *given[1], **dict(options))), given, free)


def _movable_leaves(tree: Any) -> list:
    return list(filter(movable, jax.tree.leaves(tree)))
