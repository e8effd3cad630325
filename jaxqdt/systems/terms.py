"""A user's potential as a sum of terms, whether it was given as one or as a whole matrix."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from jaxqdt.errors import InputError
from jaxqdt.potentials.table_probe import TablesInside
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.inputs import as_complex
from jaxqdt.support.limits import check_size
from jaxqdt.support.tracing import at_once, is_traced
from jaxqdt.systems.hamiltonian import Parameters
from jaxqdt.systems.user_function import NO_VARIABLE, Function, UserFunction

Term = tuple[Function, AnyArray | Callable[[Parameters], AnyArray]]

_MOST_CHANNELS_OF_A_MATRIX = 40  # each of its elements is carried as a term of its own
_SYMMETRIC = 1e-10  # relative


class Terms:
    """W = sum over t of radial(r, params)[t] * matrices(params)[t]. Only the radial parts may be complex.

    Attributes:
        size: The number of channels.
        couplings: The matrices for the parameters that were given.
        moving: The terms whose matrices depend on the parameters.
    """

    size: int
    couplings: Float[np.ndarray, "t basis basis"]
    moving: tuple[int, ...] = ()
    radial_function: UserFunction
    _params: dict[str, float]

    @property
    def functions(self) -> list[UserFunction]:
        return [self.radial_function]

    def radial(self, params: Parameters, r: Float[np.ndarray, "r"]) -> Inexact[AnyArray, "r t"]:
        return self.radial_function.sample(r, params)

    def matrices(self, params: Parameters) -> Float[AnyArray, "t basis basis"]:
        return self.couplings

    def diagonal(self, params: Parameters, r: Float[np.ndarray, "r"]) -> Float[np.ndarray, "r basis"]:
        return (self.radial(params, r) @ np.diagonal(self.matrices(params), axis1=1, axis2=2)).real

    @cached_property
    def tables_inside(self) -> TablesInside:
        return TablesInside(self._curves, self._params)

    def _curves(self, r: AnyArray, params: Parameters) -> Float[AnyArray, "basis basis"]:
        """A real matrix with W's diagonal, from the user's own functions."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "tables_inside"}


class WholeMatrix(Terms):
    def __init__(self, potential: Function, params: Mapping[str, float]) -> None:
        self.radial_function, self._params = UserFunction(potential, params, "potential", "r"), dict(params)
        shape = self.radial_function.shape
        self.size = shape[0] if len(shape) == 2 else 1
        if shape != (self.size, self.size) and math.prod(shape) != 1:
            raise InputError(f"W has shape {shape}. Return a square matrix, or a number for one channel.")
        if not 0 < self.size <= _MOST_CHANNELS_OF_A_MATRIX:
            raise InputError(
                f"{self.size} channels are outside the limits of 1 to {_MOST_CHANNELS_OF_A_MATRIX} for a W that is one "
                "function. Give it as a list of terms (radial function, matrix)."
            )
        _check_precision(self.radial_function.dtype)
        rows, columns = np.triu_indices(self.size)
        self.couplings = np.zeros((len(rows), self.size, self.size))
        self.couplings[np.arange(len(rows)), rows, columns] = self.couplings[np.arange(len(rows)), columns, rows] = 1

    def radial(self, params: Parameters, r: Float[np.ndarray, "r"]) -> Inexact[AnyArray, "r t"]:
        return self._whole(params, r)[:, *np.triu_indices(self.size)]

    def check_symmetry(self, r: Float[np.ndarray, "r"]) -> None:
        if place := asymmetry(self._whole(self._params, r)):
            at, i, j = place
            raise InputError(
                f"W is not symmetric: W[{i},{j}] and W[{j},{i}] differ at r = {r[at]:.4g} bohr. Make them equal."
            )

    def _whole(self, params: Parameters, r: Float[np.ndarray, "r"]) -> Inexact[AnyArray, "r basis basis"]:
        return self.radial_function.sample(r, params).reshape(len(r), self.size, self.size)

    def _curves(self, r: AnyArray, params: Parameters) -> Float[AnyArray, "basis basis"]:
        return jnp.real(self.radial_function.original(r, params))


class SumOfTerms(Terms):
    """A complex matrix becomes two terms: its real part, and its imaginary part with a factor i in the radial part."""

    def __init__(self, terms: Sequence[Term], params: Mapping[str, float]) -> None:
        if not terms or not all(isinstance(term, tuple | list) and len(term) == 2 for term in terms):
            raise InputError(
                "the potential is no list of terms. Give pairs (radial function, matrix), or W(r, params)."
            )
        self._params = dict(params)
        given = [_matrix_of(matrix, number, params) for number, (_, matrix) in enumerate(terms, 1)]
        self._moving_matrices = {t: each for t, each in enumerate(given) if isinstance(each, UserFunction)}
        values = [at_once(_evaluated, each, params) for each in given]
        self.size = _common_size(values)

        self._imaginary = [t for t, matrix in enumerate(values) if np.iscomplexobj(matrix)]
        self.couplings = np.array([*(matrix.real for matrix in values), *(values[t].imag for t in self._imaginary)])
        source = [*range(len(terms)), *self._imaginary]
        self.moving = tuple(t for t, number in enumerate(source) if number in self._moving_matrices)
        radials = tuple(radial for radial, _ in terms)
        for number, radial in enumerate(radials, 1):
            _check_radial(UserFunction(radial, params, f"term {number}'s radial", "r"), number)
        self.radial_function = UserFunction(partial(_stacked, radials, self._imaginary), params, "potential", "r")

    @property
    def functions(self) -> list[UserFunction]:
        return [self.radial_function, *self._moving_matrices.values()]

    def matrices(self, params: Parameters) -> Float[AnyArray, "t basis basis"]:
        if not self.moving:
            return self.couplings
        matrices, first_imaginary = list(self.couplings), len(self.couplings) - len(self._imaginary)
        for t, function in self._moving_matrices.items():
            matrix = _evaluated(function, params)
            matrices[t] = matrix.real
            if t in self._imaginary:
                matrices[first_imaginary + self._imaginary.index(t)] = matrix.imag
        return namespace(matrices).stack(matrices)

    def _curves(self, r: AnyArray, params: Parameters) -> Float[AnyArray, "basis basis"]:
        diagonals = np.diagonal(self.couplings, axis1=1, axis2=2)
        return jnp.diag(jnp.real(self.radial_function.original(r, params)) @ diagonals)


def asymmetry(matrices: Inexact[np.ndarray, "each row column"]) -> tuple[int, int, int] | None:
    """The last place at which a matrix differs from its transpose."""
    size = np.abs(matrices)
    with np.errstate(invalid="ignore"):
        differs = np.abs(matrices - matrices.mT) > _SYMMETRIC * size + 1e-14 * size.max(axis=(1, 2), keepdims=True)
    differs |= np.isfinite(matrices) != np.isfinite(matrices.mT)
    return tuple(np.argwhere(differs)[-1]) if differs.any() else None


def _matrix_of(matrix: Any, number: int, params: Mapping[str, float]) -> UserFunction | np.ndarray:
    role = f"term {number}'s matrix"
    if callable(matrix):
        return UserFunction(partial(_of_parameters, matrix), params, role, NO_VARIABLE)
    values = as_complex(matrix, role)
    return (
        UserFunction(partial(constant_function, values=values), params, role, NO_VARIABLE)
        if is_traced(values)
        else values
    )


def _evaluated(matrix: UserFunction | np.ndarray, params: Parameters) -> Inexact[AnyArray, "basis basis"]:
    values = 1.0 * (matrix.sample(np.zeros(1), params)[0] if isinstance(matrix, UserFunction) else matrix)
    return values.reshape(1, 1) if values.ndim == 0 else values


def _common_size(matrices: list[np.ndarray]) -> int:
    size = len(matrices[0])
    check_size(size, 0)
    for number, matrix in enumerate(matrices, 1):
        if matrix.shape != (size, size) or not size:
            raise InputError(f"term {number}'s matrix has shape {matrix.shape}. Give square matrices of one size.")
        if not np.isfinite(matrix).all():
            raise InputError(f"term {number}'s matrix is not finite. Give finite numbers.")
        if place := asymmetry(matrix[None]):
            _, i, j = place
            raise InputError(
                f"term {number}'s matrix is not symmetric: [{i},{j}] and [{j},{i}] differ. Make them equal."
            )
    return size


def _check_radial(function: UserFunction, number: int) -> None:
    if math.prod(function.shape) != 1:
        raise InputError(f"term {number}'s radial function returns the shape {function.shape}. Return one number.")
    _check_precision(function.dtype)


def _check_precision(dtype: np.dtype) -> None:
    if dtype not in (np.float64, np.complex128):
        raise InputError(f"W is {dtype}. Return float64 numbers, or complex128 for decay.")


def _stacked(radials: tuple[Function, ...], imaginary: list[int], r: AnyArray, params: Parameters) -> AnyArray:
    values = [jnp.reshape(radial(r, params), ()) for radial in radials]
    return jnp.stack([*values, *(1j * values[t] for t in imaginary)])


def _of_parameters(matrix: Callable[[Parameters], AnyArray], _: AnyArray, params: Parameters) -> AnyArray:
    return jnp.asarray(matrix(params))


def constant_function(_: AnyArray, params: Parameters, *, values: AnyArray) -> AnyArray:
    return jnp.asarray(values)
