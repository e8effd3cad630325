"""For derivative rules: a linear map whose transpose is a function of its own, and is run only if it is needed.

JAX's `linear_call` would trace both functions. These are called with the numbers, and so can launch stored kernels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.tangents import holding
from jaxqdt.support.tracing import is_traced, settle

Function = Callable[[Any, list], list]  # of the place at which the map is taken, and of a list of arrays

_linear = Primitive("jaxqdt_linear_map")
_linear.multiple_results = True


def linear_map(forward: Function, transposed: Function, place: Any, changes: list, like: list) -> list:
    """forward(place, changes), whose results have the shapes and types of `like`.

    transposed(place, weights) gives an array for each change. Whatever is traced must come in through `place`.
    """
    leaves, tree = jax.tree.flatten(place)
    types = tuple(jax.core.ShapedArray(np.shape(array), array.dtype) for array in like)
    return _linear.bind(*leaves, *changes, of=_Map(forward, transposed, tree, types))


@dataclass(frozen=True, eq=False)
class _Map:
    forward: Function
    transposed: Function
    tree: Any  # of the place, whose leaves are the first operands
    types: tuple


def _forward(*operands: AnyArray, of: _Map) -> list:
    count = of.tree.num_leaves
    return of.forward(*settle((of.tree.unflatten(operands[:count]), list(operands[count:]))))


def _transpose(weights: list, *operands: AnyArray, of: _Map) -> list:
    count, pairs = of.tree.num_leaves, zip(weights, of.types, strict=True)
    weights = settle([np.zeros(t.shape, t.dtype) if isinstance(w, ad.Zero) else w for w, t in pairs])
    if not (is_traced(weights) or any(map(np.any, weights))):
        return [None] * len(operands)
    found = zip(of.transposed(settle(of.tree.unflatten(operands[:count])), weights), operands[count:], strict=True)
    return [None] * count + [jax.device_put(each) if ad.is_undefined_primal(change) else None for each, change in found]


def _batch(operands: tuple, axes: tuple, *, of: _Map) -> tuple[list, list[int]]:
    return jax.vmap(partial(_forward, of=of), tuple(axes))(*operands), [0] * len(of.types)


def _higher_order(operands: tuple, tangents: tuple, *, of: _Map) -> tuple[list, list]:
    is_moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    function, free = holding(lambda operands: _forward(*operands, of=of), operands, is_moving)
    return jax.jvp(function, (free,), (list(compress(tangents, is_moving)),))


_linear.def_impl(lambda *operands, of: jax.device_put(_forward(*operands, of=of)))
_linear.def_abstract_eval(lambda *_, of: of.types)
mlir.register_lowering(_linear, mlir.lower_fun(_forward))
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = _higher_order
batching.primitive_batchers[_linear] = _batch
