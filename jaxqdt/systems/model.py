"""A collision on the user's own potential."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Inexact, Int

from jaxqdt.errors import InputError
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.inputs import as_complex, as_real, as_whole
from jaxqdt.support.limits import MAX_MODEL_WAVE, check_size
from jaxqdt.support.tracing import at_once, is_hidden, is_traced, plain
from jaxqdt.support.units import DALTON, MHZ
from jaxqdt.systems import model_checks
from jaxqdt.systems.boundary import (
    MASS,
    NEAR_ORIGIN,
    WALL,
    InnerBoundary,
    ShortRange,
    check_loss_parameter,
    inner_boundary,
    with_short_range,
)
from jaxqdt.systems.hamiltonian import Asymptote, Hamiltonian, Parameters
from jaxqdt.systems.steps import checked_on_differentiation, moves_a_step
from jaxqdt.systems.system import System
from jaxqdt.systems.terms import SumOfTerms, Term, Terms, WholeMatrix, constant_function
from jaxqdt.systems.thresholds import Eigensystem, channels_of
from jaxqdt.systems.user_function import Function, UserFunction, known_when_built

_SAME_THRESHOLD = 1e-13  # of the largest; an eigensolver's rounding is smaller
_PROBING_FIELDS_G = np.array([0.0, 1.234, 567.8])


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ModelHamiltonian(Hamiltonian):
    name: str
    terms: Terms
    threshold_function: UserFunction
    mixed_sets: tuple[tuple[int, ...], ...] | None  # of a matrix of thresholds
    error_budget: Any = None  # that a fit has left

    def radial(self, params: Parameters, r: Float[np.ndarray, "r"]) -> Inexact[AnyArray, "r t"]:
        if self.terms.radial_function.can_jump:
            params = {name: self._unless_step(name, value) for name, value in params.items()}
        return self.terms.radial(params, r)

    def matrices(self, params: Parameters) -> Float[AnyArray, "t basis basis"]:
        return self.terms.matrices(params)

    def asymptote(self, params: Parameters, field: Float[AnyArray, "*field"]) -> Asymptote:
        energies, rotation = self.channels_at(params, field)
        return Asymptote(rotation, (energies - energies[..., self.entrance, None]).real)

    def decay_rates(self, params: Parameters, field: Float[AnyArray, "*field"]) -> Float[AnyArray, "*field channel"]:
        energies, _ = self.channels_at(params, field)
        if self.mixed_sets is None:
            return -2 * energies.imag
        is_rounding = (energies.imag != 0) & (
            abs(energies.imag) < _SAME_THRESHOLD * abs(energies).max(-1, keepdims=True)
        )
        return namespace(energies).where(is_rounding, 0.0, -2 * energies.imag)

    def reduced_mass(self, params: Parameters) -> AnyArray:
        return DALTON * params[MASS] if MASS in params else self.mass

    @property
    def splits_projections(self) -> bool:
        return False  # its channels name no m_l

    def channels_at(self, params: Parameters, field: Float[AnyArray, "*field"]) -> Eigensystem:
        size, given = len(self.l), MHZ * self.threshold_function.sample(field.ravel(), params)
        if self.mixed_sets is None:
            return given.reshape(*field.shape, size), namespace(given).broadcast_to(
                np.eye(size), (*field.shape, size, size)
            )
        energies, vectors = channels_of(given, self.mixed_sets, self.l)
        if all(len(each) == 1 for each in self.mixed_sets):
            vectors = vectors.real
        return energies.reshape(*field.shape, size), vectors.reshape(*field.shape, size, size)

    def _unless_step(self, name: str, value: AnyArray) -> AnyArray:
        if not is_traced(value) or name not in self.defaults | self.terms.radial_function.known:
            return value
        return checked_on_differentiation(value, name, partial(at_once, _moves_a_step, self, name))


@lru_cache(maxsize=256)
def _moves_a_step(hamiltonian: ModelHamiltonian, name: str) -> bool:
    terms, known = hamiltonian.terms, hamiltonian.defaults | hamiltonian.terms.radial_function.known
    return moves_a_step(lambda r, value: terms.radial(known | {name: value}, r), known[name], hamiltonian.joins)


class Model(System):
    """N channels coupled by a potential that the user writes.

    Args:
        potential: W in hartree, as a list of terms (radial, matrix) whose products add up to it. radial(r, params) is a
            JAX function of one radius in bohr, and the symmetric matrix is constant or a function of `params`. For up
            to 40 channels W may be one function W(r, params) instead. It holds no thresholds and no centrifugal term,
            and falls off at least as r^-3. An imaginary part -i gamma / 2 is decay.
        reduced_mass_u: In daltons.
        thresholds_MHz: N numbers, or a symmetric matrix that conserves l, or a JAX function (field_G, params) that
            returns either. The channels are a matrix's eigenvectors, counted upwards in energy within each l.
        params: Named numbers for those functions. They can be replaced, differentiated and fitted.
        l: The partial wave of all channels, or of each.
        entrance: The index of the entrance channel.
        identical: Whether the partners enter in one and the same state, which doubles cross sections.
        joins_bohr: Radii at which W has a step or a kink.
        hard_wall_bohr: A radius at which the wavefunction vanishes. Without it, W supplies the wall.
        labels, name: For printing.
        states: A label for each channel's internal state. A change of wave within one state is elastic. By default,
            the channels of another l at the entrance's threshold share its state.
        short_range: A `ShortRange` that absorbs the wave, in place of a wall.

    The functions may be any callables. They are read once, when the Model is built, so it keeps the values that
    their globals had then. Put a number that is to change in `params`. A Model that is built inside `jax.grad` carries
    the derivative of every number that goes into it.

    >>> import jax.numpy as jnp
    >>> well = Model(lambda r, p: -p["depth"] / jnp.cosh(r) ** 2, reduced_mass_u=1.0, params={"depth": 1e-4})
    >>> well
    Model(1 channel)
    """

    _hamiltonian: ModelHamiltonian

    def __init__(
        self,
        potential: Function | Sequence[Term],
        *,
        reduced_mass_u: float,
        thresholds_MHz: AnyArray | Function = (0.0,),
        params: Mapping[str, float] | None = None,
        l: int | Sequence[int] = 0,
        entrance: int = 0,
        identical: bool = False,
        joins_bohr: Sequence[float] = (),
        hard_wall_bohr: float | None = None,
        labels: Sequence[str] | None = None,
        name: str = "",
        states: Sequence[Hashable] | None = None,
        short_range: ShortRange | None = None,
    ) -> None:
        self.params = {
            key: one_number(value, key) for key, value in with_short_range(params or {}, short_range).items()
        }
        defaults: dict[str, float] = {key: np.float64(plain(value)) for key, value in self.params.items()}
        mass = one_number(reduced_mass_u, "reduced_mass_u", 1e-6)
        wall = None if hard_wall_bohr is None else one_number(hard_wall_bohr, "hard_wall_bohr", NEAR_ORIGIN)
        boundary, r_start = inner_boundary(wall, short_range)

        terms = (
            SumOfTerms(potential, defaults)
            if isinstance(potential, Sequence) and not isinstance(potential, str)
            else WholeMatrix(potential, defaults)
        )  # type: ignore[arg-type]
        _ = terms.tables_inside  # now, while the globals are the same
        has_moving_thresholds = callable(thresholds_MHz) or is_traced(thresholds_MHz, mass)
        if not callable(thresholds_MHz):
            thresholds_MHz = partial(constant_function, values=as_complex(thresholds_MHz, "thresholds_MHz"))
        thresholds = UserFunction(thresholds_MHz, defaults, "thresholds_MHz", "field_G")
        size = _channel_count(terms, thresholds)
        waves = _partial_waves(l, size)
        if not 0 <= as_whole(entrance, "entrance") < size:
            raise InputError(f"entrance is {entrance}. Give an index from 0 to {size - 1}.")
        for role, given in (("labels", labels), ("states", states)):
            if given is not None and len(given) != size:
                raise InputError(f"there are {len(given)} {role}. Give one for each of the {size} channels.")

        hamiltonian = ModelHamiltonian(
            mass=DALTON * float(plain(mass)),
            couplings=terms.couplings,
            l=waves,
            entrance=entrance,
            labels=tuple(labels or (f"channel {i}" for i in range(size))),
            internal_state=np.arange(size),
            identical=identical,
            defaults=defaults,
            joins=tuple(float(plain(one_number(join, "joins_bohr", NEAR_ORIGIN))) for join in joins_bohr),
            r_start=r_start,
            boundary=boundary,
            is_trusted=False,
            has_decay="c" in (terms.radial_function.dtype.kind, thresholds.dtype.kind),
            has_moving_thresholds=has_moving_thresholds,
            moving_terms=terms.moving,
            name=name,
            terms=terms,
            threshold_function=thresholds,
            mixed_sets=at_once(model_checks.sets_of_thresholds, thresholds, defaults, waves, _PROBING_FIELDS_G),
        )
        self._hamiltonian = dataclasses.replace(
            hamiltonian, internal_state=at_once(_internal_states, hamiltonian, states)
        )
        at_once(model_checks.check_values, self._hamiltonian, _PROBING_FIELDS_G)

        self.params |= {key: value for key, value in ((MASS, mass), (WALL, wall)) if is_traced(value)}
        for function in (*terms.functions, thresholds):
            self.params |= function.closed_over

    def replace(self, **values: AnyArray) -> Self:
        model, hamiltonian = super().replace(**values), self._hamiltonian
        if hamiltonian.boundary is InnerBoundary.SHORT_RANGE and "y" in values:
            check_loss_parameter(values["y"])
        if hamiltonian.has_decay and not is_hidden(model):
            known = plain(model.params)
            for extreme in (np.min, np.max) if model.swept else (np.min,):
                one_set = known | {name: extreme(known[name]) for name in model.swept}
                at_once(model_checks.check_decay, hamiltonian, one_set, _PROBING_FIELDS_G)
        return model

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


def one_number(value: AnyArray, name: str, least: float = -np.inf) -> AnyArray:
    """One known number, which keeps its derivative."""
    number = as_real(value, name, least=least)
    if known_when_built(number, name).ndim:
        raise InputError(f"{name} is an array. Give one number; `replace` takes arrays afterwards.")
    return number[()]


def _channel_count(terms: Terms, thresholds: UserFunction) -> int:
    size, shape = terms.size, thresholds.shape
    if shape in ((size,), (size, size)) or size == math.prod(shape) == 1:
        return size
    if math.prod(shape) == 1:
        raise InputError(
            f"W has shape {(size, size)} but there is one threshold, as by default. Give thresholds_MHz for all {size} "
            "channels."
        )
    if len(shape) > 1:
        raise InputError(
            f"the thresholds have shape {shape}. Give {size} in one flat array, or a {size} x {size} matrix."
        )
    raise InputError(
        f"W has shape {(size, size)} but there are {shape[0]} thresholds. Return a {shape[0]} x {shape[0]} matrix, or "
        f"give {size} thresholds."
    )


def _partial_waves(l: int | Sequence[int], size: int) -> Int[np.ndarray, "channel"]:
    waves = np.array([as_whole(wave, "l") for wave in np.ravel(l)])
    if len(waves) not in (1, size) or waves.min() < 0:
        raise InputError(f"l is {l!r}. Give one partial wave of 0 or more, or one for each of the {size} channels.")
    check_size(size, waves.max(), MAX_MODEL_WAVE)
    return np.resize(waves, size)


def _internal_states(hamiltonian: ModelHamiltonian, states: Sequence[Hashable] | None) -> Int[np.ndarray, "channel"]:
    """For each channel, the index of one that stands for its state."""
    energies, entrance = hamiltonian.channels_at(hamiltonian.defaults, _PROBING_FIELDS_G)[0], hamiltonian.entrance
    is_level = (abs(energies - energies[:, entrance, None]) <= _SAME_THRESHOLD * abs(energies).max()).all(axis=0)
    if states is None:
        return np.where(is_level & (hamiltonian.l != hamiltonian.l[entrance]), entrance, np.arange(len(is_level)))
    names = [tuple(state) if isinstance(state, list | np.ndarray) else state for state in states]
    numbers = np.array([names.index(state) for state in names])
    if (apart := np.flatnonzero((numbers == numbers[entrance]) & ~is_level)).size:
        raise InputError(
            f"channel {apart[0]} has the entrance's state {states[entrance]} but another threshold. Give it a state of "
            "its own."
        )
    return numbers
