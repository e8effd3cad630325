"""A collision on the user's own potential."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.support.arrays import Array, namespace
from jaxqdt.support.inputs import as_known, as_real, as_whole
from jaxqdt.support.limits import check_size
from jaxqdt.support.units import DALTON, MHZ
from jaxqdt.systems.system import Asymptote, Hamiltonian, System
from jaxqdt.systems.user_function import Function, UserFunction

_MOST_CHANNELS = 40  # every element of W is carried as a term of its own
_NEAR_ORIGIN = 1e-8


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ModelHamiltonian(Hamiltonian):
    name: str
    potential_function: UserFunction
    threshold_function: UserFunction

    def matrix(self, params: Mapping[str, Array], r: np.ndarray) -> Array:
        return self.potential_function.sample(r, params).reshape(len(r), len(self.l), len(self.l))

    def radial(self, params: Mapping[str, Array], r: np.ndarray) -> Array:
        return self.matrix(params, r)[:, *np.triu_indices(len(self.l))]

    def asymptote(self, params: Mapping[str, Array], field: Array) -> Asymptote:
        size = len(self.l)
        thresholds = MHZ * self.threshold_function.sample(field.ravel(), params).reshape(*field.shape, size)
        rotation = namespace(thresholds).broadcast_to(np.eye(size), (*field.shape, size, size))
        return Asymptote(rotation, thresholds - thresholds[..., self.entrance, None])


class Model(System):
    """N channels coupled by a matrix that the user writes.

    Args:
        potential: W(r, params), a JAX function of one radius in bohr. It returns a symmetric N x N matrix in hartree,
            or a number if N is 1. It holds no thresholds and no centrifugal term, and falls off at least as r^-3.
        reduced_mass_u: In daltons.
        thresholds_MHz: N numbers, or a JAX function (field_G, params) that returns them.
        params: Named numbers for the two functions. They can be replaced, differentiated and fitted.
        l: The partial wave of all channels, or of each.
        entrance: The index of the entrance channel.
        identical: Whether the atoms enter in one and the same state, which doubles cross sections.
        joins_bohr: Radii at which W has a step or a kink.
        hard_wall_bohr: A radius at which the wavefunction vanishes. Without it, W supplies the wall.
        labels, name: For printing.

    The two functions may be any callables. They are read once, when the Model is built, so it keeps the values that
    their globals had then. Put a number that is to change in `params`.

    >>> well = Model(lambda r, p: -p["depth"] / jnp.cosh(r) ** 2, reduced_mass_u=1.0, params={"depth": 1e-4})
    >>> well
    Model(1 channel)
    """

    _hamiltonian: ModelHamiltonian

    def __init__(
        self,
        potential: Function,
        *,
        reduced_mass_u: float,
        thresholds_MHz: Sequence[float] | Function = (0.0,),
        params: Mapping[str, float] | None = None,
        l: int | Sequence[int] = 0,
        entrance: int = 0,
        identical: bool = False,
        joins_bohr: Sequence[float] = (),
        hard_wall_bohr: float | None = None,
        labels: Sequence[str] | None = None,
        name: str = "",
    ) -> None:
        self.params = {key: _number(value, key) for key, value in (params or {}).items()}
        if not callable(thresholds_MHz):
            thresholds_MHz = partial(_constant, as_real(thresholds_MHz, "thresholds_MHz"))
        matrix = UserFunction(potential, self.params, "potential", "r")
        thresholds = UserFunction(thresholds_MHz, self.params, "thresholds_MHz", "field_G")
        size = _channel_count(matrix, thresholds)
        waves = np.array([as_whole(wave, "l") for wave in np.ravel(l)])
        if len(waves) not in (1, size) or waves.min() < 0:
            raise InputError(f"l is {l!r}. Give one partial wave of 0 or more, or one for each of the {size} channels.")
        check_size(size, waves.max())
        waves = np.resize(waves, size)
        if not 0 <= as_whole(entrance, "entrance") < size:
            raise InputError(f"entrance is {entrance}. Give an index from 0 to {size - 1}.")
        if labels is not None and len(labels) != size:
            raise InputError(f"there are {len(labels)} labels. Give one for each of the {size} channels.")

        unit = np.eye(size)
        elements = [
            np.maximum(np.outer(unit[i], unit[j]), np.outer(unit[j], unit[i]))
            for i, j in np.transpose(np.triu_indices(size))
        ]
        self._hamiltonian = ModelHamiltonian(
            mass=DALTON * _number(reduced_mass_u, "reduced_mass_u", 1e-6),
            couplings=np.stack(elements),
            l=waves,
            entrance=entrance,
            labels=tuple(labels or (f"channel {i}" for i in range(size))),
            internal_state=np.arange(size),
            identical=identical,
            defaults=dict(self.params),
            joins=tuple(_number(join, "joins_bohr", _NEAR_ORIGIN) for join in joins_bohr),
            r_start=_NEAR_ORIGIN if hard_wall_bohr is None else _number(hard_wall_bohr, "hard_wall_bohr", _NEAR_ORIGIN),
            hard_wall=hard_wall_bohr is not None,
            is_trusted=False,
            has_moving_thresholds=callable(thresholds_MHz),
            name=name,
            potential_function=matrix,
            threshold_function=thresholds,
        )
        with jax.ensure_compile_time_eval():
            _check_values(self._hamiltonian)

    def with_wave(self, l: int, ml: int) -> Self | None:
        hamiltonian = self._hamiltonian
        if np.ptp(hamiltonian.l):
            raise InputError(
                "this model couples different partial waves, so they cannot be summed. Build one for each."
            )
        if hamiltonian.identical and (l - hamiltonian.l[0]) % 2:
            return None
        return self._unflatten(_in_wave(hamiltonian, l), (self.params,))

    def __repr__(self) -> str:
        size, name = len(self.channels), self._hamiltonian.name
        return f"Model({name + ', ' if name else ''}{size} channel{'s' * (size > 1)})"


@lru_cache(maxsize=64)
def _in_wave(hamiltonian: ModelHamiltonian, l: int) -> ModelHamiltonian:
    return dataclasses.replace(hamiltonian, l=np.full(len(hamiltonian.l), l))


def _number(value: Array, name: str, least: float = -np.inf) -> float:
    number = as_known(as_real(value, name, least=least), f"{name}, when a Model is built (use `replace` afterwards),")
    if number.ndim:
        raise InputError(f"{name} is an array. Give one number; `replace` takes arrays afterwards.")
    return np.float64(number)


def _constant(values: Array, field: Array, params: Mapping[str, Array]) -> Array:
    return jnp.asarray(values)


def _channel_count(matrix: UserFunction, thresholds: UserFunction) -> int:
    if len(thresholds.shape) > 1:
        raise InputError(f"the thresholds have shape {thresholds.shape}. Give one flat array.")
    size = math.prod(thresholds.shape)
    if matrix.shape != (size, size) and not size == math.prod(matrix.shape) == 1:
        raise InputError(
            f"W has shape {matrix.shape} but there are {size} thresholds. Return a {size} x {size} matrix."
        )
    if matrix.dtype != np.float64:
        raise InputError(f"W is {matrix.dtype}. Return real float64 numbers.")
    if not 0 < size <= _MOST_CHANNELS:
        raise InputError(f"{size} channels are outside the limits of 1 to {_MOST_CHANNELS} for a Model.")
    return size


def _check_values(hamiltonian: ModelHamiltonian) -> None:
    r = np.geomspace(max(hamiltonian.r_start, 1e-2), 1e6, 2000)
    w = hamiltonian.matrix(hamiltonian.defaults, r)
    with np.errstate(invalid="ignore"):
        lopsided = np.abs(w - w.swapaxes(1, 2)) > 1e-10 * np.abs(w) + 1e-14 * np.abs(w).max(axis=(1, 2), keepdims=True)
    lopsided |= np.isfinite(w) != np.isfinite(w.swapaxes(1, 2))
    if lopsided.any():
        at, i, j = np.argwhere(lopsided)[-1]
        raise InputError(
            f"W is not symmetric: W[{i},{j}] and W[{j},{i}] differ at r = {r[at]:.4g} bohr. Make them equal."
        )
    if not np.isfinite(hamiltonian.asymptote(hamiltonian.defaults, np.zeros(1)).thresholds).all():
        raise InputError("the thresholds are not finite at zero field. Return finite numbers.")
