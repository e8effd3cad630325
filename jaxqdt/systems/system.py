"""What the solvers need to know about a collision, whether of real atoms or of a model."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxqdt.errors import InputError, unknown
from jaxqdt.support.arrays import Array
from jaxqdt.support.inputs import as_real
from jaxqdt.support.tracing import known_value
from jaxqdt.support.units import MHZ


class Asymptote(NamedTuple):
    """The asymptotic channels at given fields."""

    rotation: Array  # (..., basis function, channel)
    thresholds: Array  # (..., channel), from the entrance threshold


@dataclass(frozen=True, eq=False, kw_only=True)
class Hamiltonian:
    """The fixed part of a problem: W(r) = sum over t of radial(r)[t] * couplings[t], in a field-independent basis."""

    mass: float
    couplings: np.ndarray
    l: np.ndarray  # of each channel, and of each basis function unless channels were dropped
    entrance: int
    labels: tuple[str, ...]
    internal_state: np.ndarray  # channels that differ only in partial wave share a number
    identical: bool  # the atoms enter in one and the same state
    defaults: dict[str, float]
    joins: tuple[float, ...]
    r_start: float
    hard_wall: bool = False
    is_trusted: bool = True  # known to vary no faster than the wave does, apart from its joins
    spin_spin: bool = False  # the last term is the spin-spin interaction
    has_moving_thresholds: bool = False  # they may depend on the parameters
    has_diagonal_curves: bool = False  # the first two terms are diagonal, and the others weak beside them
    bends: tuple[complex, ...] = ()  # the complex fields at which the entrance's threshold has a branch point

    def radial(self, params: Mapping[str, Array], r: np.ndarray) -> Array:
        """The radial factors (r, t) in hartree."""
        raise NotImplementedError

    def asymptote(self, params: Mapping[str, Array], field: Array) -> Asymptote:
        raise NotImplementedError

    def has_length(self, energy: float) -> bool:
        """Whether a is finite. At threshold the long-range tail makes it infinite for all but the lowest waves."""
        l = self.l[self.entrance]
        return bool(energy > 0 or l == 0 or (l == 1 and not self.spin_spin))

    def scale_of(self, name: str) -> float:
        """A change in this parameter that would make the potential a different one."""
        return abs(self.defaults[name])


class System:
    """A structure with values for its parameters. The values are the leaves of a pytree."""

    _hamiltonian: Any
    params: dict[str, Array]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[tuple[Any], Any]:
        return (self.params,), self._hamiltonian

    @classmethod
    def _unflatten(cls, hamiltonian: Any, children: Any) -> Self:
        return cls.of(hamiltonian, *children)

    @classmethod
    def of(cls, hamiltonian: Any, params: dict[str, Array]) -> Self:
        """From a structure that exists. It is for the package's own use."""
        system = object.__new__(cls)
        system._hamiltonian, system.params = hamiltonian, params
        return system

    @property
    def hamiltonian(self) -> Any:
        """The part of the problem that the parameters do not change. It is for the package's own use."""
        return self._hamiltonian

    @property
    def channels(self) -> tuple[str, ...]:
        """The label of each channel, in the order of every channel axis."""
        return self._hamiltonian.labels

    @property
    def entrance(self) -> int:
        """The index of the entrance channel."""
        return self._hamiltonian.entrance

    def thresholds_MHz(self, field_G: Array) -> Array:
        """Each channel's threshold above that of the entrance, shaped (*field, channel)."""
        return self._hamiltonian.asymptote(self.params, as_real(field_G, "field_G")).thresholds / MHZ

    def replace(self, **values: Array) -> Self:
        """A copy with other parameter values. An array of values adds a leading axis to what `scatter` returns."""
        for name in values:
            if name not in self.params:
                raise unknown("parameter", name, self._settable())
        system = copy.copy(self)
        system.params = self.params | {name: as_real(value, name)[()] for name, value in values.items()}
        return system

    def with_params(self, params: dict[str, Array]) -> Self:
        """A copy with these values of all the parameters, which are not checked."""
        system = copy.copy(self)
        system.params = params
        return system

    def with_wave(self, l: int, ml: int) -> Self | None:
        """The same collision in another partial wave, or None if symmetry forbids it."""
        raise NotImplementedError

    def _settable(self) -> list[str]:
        return list(self.params)

    def planning_values(self) -> tuple[tuple[str, float], ...]:
        """Values to lay out a grid for. Small changes keep the grid, so that results stay smooth in the parameters."""
        values = dict(self._hamiltonian.defaults)
        for name, default in values.items():
            value = known_value(self.params[name])
            if value is not None and np.abs(value - default).max() > 0.03 * self._hamiltonian.scale_of(name):
                values[name] = float(f"{value.flat[0]:.2e}")
        return tuple(values.items())

    @property
    def batch_shape(self) -> tuple[int, ...]:
        try:
            return np.broadcast_shapes(*(np.shape(value) for value in self.params.values()))
        except ValueError:
            raise InputError("the parameter arrays differ in shape. Give arrays that broadcast together.") from None
