"""Derivatives that are not worked out. They are refused by name, so that none passes for zero."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqdt.errors import InputError
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.tracing import is_traced, known_value

_missing = Primitive("jaxqdt_missing_derivative")


def refuse_traced(value: Any, name: str, remedy: str) -> None:
    """For an input that the results depend on, but that is used as a plain number."""
    if is_traced(value):
        raise InputError(f"{name} is traced, but no derivative in it is available. {remedy}")


def refuse_threshold_slope(energy_uK: AnyArray) -> None:
    """The waves go as powers of sqrt(E), which have no derivative at zero. Under jit, use `no_slope_at_zero`."""
    if is_traced(energy_uK) and (known := known_value(energy_uK)) is not None and (known == 0).any():
        raise InputError("energy_uK is zero, where there is no derivative in it. Give a small energy, such as 1e-3.")


def without_derivative(result: AnyArray, name: str, *inputs: Any) -> AnyArray:
    """A real result that depends on the inputs, but was worked out from their plain numbers.

    Reverse mode raises an error if the result's derivative is used. Forward mode, and any mode under jit or vmap,
    cannot see whether it is, and gives NaN for it. Other results keep their derivatives.
    """
    traced = [leaf for leaf in jax.tree.leaves(inputs) if is_traced(leaf)]
    return _depending_on(name, result, traced) if traced else result


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _depending_on(name: str, result: AnyArray, inputs: list[AnyArray]) -> AnyArray:
    return result


@_depending_on.defjvp
def _depending_on_jvp(
    name: str, primals: tuple[AnyArray, list], tangents: tuple[AnyArray, list]
) -> tuple[AnyArray, AnyArray]:
    changes = _changes(primals[1], tangents[1])
    return _depending_on(name, *primals), _missing.bind(changes, name=name, axes=1, shape=np.shape(primals[0]))


@jax.jit
def _changes(inputs: list[AnyArray], tangents: list[AnyArray]) -> AnyArray:
    """In one row. They are made to depend on the inputs, so that a second derivative is refused like the first."""
    pairs = [(x.real, dx.real) for x, dx in zip(inputs, tangents, strict=True) if dx.dtype != jax.dtypes.float0]
    total = sum(x.sum() for x, _ in pairs)
    return jnp.concatenate([dx.ravel() for _, dx in pairs]) * (1 + (total - jax.lax.stop_gradient(total)))


def _nan_unless_zero(change: AnyArray, *, name: str, axes: int, shape: tuple[int, ...]) -> AnyArray:
    """The change's last `axes` axes give way to `shape`."""
    batch = change.shape[: change.ndim - axes]
    is_asked = (change != 0).reshape(*batch, -1).any(axis=-1).reshape(batch + (1,) * len(shape))
    return jnp.broadcast_to(jnp.where(is_asked, np.nan, 0.0), batch + shape).astype(np.float64)


def _result_type(change: Any, *, name: str, axes: int, shape: tuple[int, ...]) -> Any:
    return jax.core.ShapedArray(change.shape[: change.ndim - axes] + shape, np.float64)


def _transpose(cotangent: Any, change: Any, *, name: str, axes: int, shape: tuple[int, ...]) -> list[AnyArray]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    if (known := known_value(cotangent)) is not None and known.any():
        raise InputError(f"{name} has no derivative. Leave it out, or hold it fixed with jax.lax.stop_gradient.")
    whole = change.aval.shape
    return [_missing.bind(cotangent, name=name, axes=len(shape), shape=whole[len(whole) - axes :])]


def _batch(operands: tuple[AnyArray], batch_axes: tuple[int], **options: Any) -> tuple[AnyArray, int]:
    return _missing.bind(jnp.moveaxis(operands[0], batch_axes[0], 0), **options), 0


_missing.def_impl(jax.jit(_nan_unless_zero, static_argnames=("name", "axes", "shape")))
_missing.def_abstract_eval(_result_type)
mlir.register_lowering(_missing, mlir.lower_fun(_nan_unless_zero, multiple_results=False))
ad.defjvp(_missing, lambda tangent, _, **options: _missing.bind(tangent, **options))
ad.primitive_transposes[_missing] = _transpose
batching.primitive_batchers[_missing] = _batch
