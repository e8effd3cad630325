"""Checks on the numbers that callers pass in."""

import warnings

import jax
import numpy as np

from jaxqdt.errors import AccuracyWarning, InputError
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.process import check_process
from jaxqdt.support.quantities import in_unit
from jaxqdt.support.tracing import is_traced, known_value


def as_real(
    value: AnyArray, name: str, *, least: float = -np.inf, most: float = np.inf, unit: str | None = None
) -> AnyArray:
    """A float64 array, checked wherever its numbers are known.

    A quantity is converted to the unit that ends `name`, as in field_G, or to `unit` if the name has none.
    """
    check_process()
    if not jax.config.read("jax_enable_x64"):
        raise InputError("JAX is set to float32, which is too coarse. Call jax.config.update('jax_enable_x64', True).")
    value = in_unit(value, name, unit)
    try:
        # Under grad, even a conversion that changes nothing takes milliseconds.
        array = value if isinstance(value, jax.core.Tracer) else (jax.numpy if is_traced(value) else np).asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} is no regular array. Give real numbers, in rows of equal length.") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} is {value!r}. Give a real number or an array of them.")
    if array.dtype.kind == "f" and array.dtype.itemsize < 8:
        message = f"{name} is {array.dtype}, good to 7 digits at best. Import jaxqdt before making JAX arrays."
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    if array.dtype != np.float64 or getattr(array, "weak_type", False):
        array = array.astype(np.float64)
    known = known_value(array)
    if known is not None and known.size:
        if not np.isfinite(known).all():
            raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
        if known.min() < least:
            raise InputError(f"{name} is {known.min():g}, below the limit of {least:g}. Raise it.")
        if known.max() > most:
            raise InputError(f"{name} is {known.max():g}, past the limit of {most:g}. Lower it.")
    return array


def as_complex(value: AnyArray, name: str) -> AnyArray:
    """As `as_real`, but an array that is complex stays so."""
    leaves = jax.tree.leaves(value)
    if not any(
        isinstance(leaf, complex) or getattr(getattr(leaf, "dtype", None), "kind", "") == "c" for leaf in leaves
    ):
        return as_real(value, name)
    array = in_unit(value, name, None)
    array = jax.numpy.asarray(array) if is_traced(array) else np.asarray(array)
    return as_real(array.real, name) + 1j * as_real(array.imag, name)


def as_known(value: AnyArray, name: str) -> np.ndarray:
    """The numbers behind an input that decides how many results there are."""
    known = known_value(value)
    if known is None:
        raise InputError(
            f"{name} decides the size of the result, so it cannot be traced. Call this outside jit and vmap."
        )
    return known


def as_whole(value: object, name: str) -> int:
    if not isinstance(value, int | np.integer):
        raise InputError(f"{name} is {value!r}. Give a whole number.")
    return int(value)
