"""A Hamiltonian with values for its parameters: what every public function takes as its first argument."""

import copy
from typing import Any, Self

import jax
import numpy as np

from jaxqdt.errors import InputError, unknown
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.inputs import as_real
from jaxqdt.support.tracing import known_value
from jaxqdt.support.units import MHZ


class System:
    """The values of the parameters are the leaves of a pytree."""

    _hamiltonian: Any
    params: dict[str, AnyArray]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[tuple[Any], Any]:
        return (self.params,), self._hamiltonian

    @classmethod
    def _unflatten(cls, hamiltonian: Any, children: Any) -> Self:
        return cls.of(hamiltonian, *children)

    @classmethod
    def of(cls, hamiltonian: Any, params: dict[str, AnyArray]) -> Self:
        """From a Hamiltonian that exists. It is for the package's own use."""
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

    @property
    def mass(self) -> AnyArray:
        """The reduced mass in atomic units, with its derivative if it has one. It is for the package's own use."""
        return self._hamiltonian.reduced_mass(self.params)

    def thresholds_MHz(self, field_G: AnyArray) -> AnyArray:
        """Each channel's threshold above that of the entrance, shaped (*field, channel)."""
        return self._hamiltonian.asymptote(self.params, as_real(field_G, "field_G")).thresholds / MHZ

    def replace(self, **values: AnyArray) -> Self:
        """A copy with other parameter values. An array of values adds a leading axis to what `scatter` returns."""
        for name in values:
            if name not in self.params:
                raise unknown("parameter", name, self._settable())
        system = copy.copy(self)
        system.params = self.params | {name: as_real(value, name)[()] for name, value in values.items()}
        return system

    def with_params(self, params: dict[str, AnyArray]) -> Self:
        """A copy with these values of all the parameters, which are not checked."""
        system = copy.copy(self)
        system.params = params
        return system

    def with_wave(self, l: int, ml: int) -> Self | None:
        """The same collision in another partial wave, or None if symmetry forbids it."""
        raise NotImplementedError

    def _settable(self) -> list[str]:
        return list(self._hamiltonian.defaults)

    def planning_values(self) -> tuple[tuple[str, float], ...]:
        """Values to lay out a grid for. Small changes keep the grid, so that results stay smooth in the parameters."""
        values = dict(self._hamiltonian.defaults)
        for name, default in values.items():
            value = known_value(self.params[name])
            if value is not None and np.abs(value - default).max() > 0.03 * self._hamiltonian.scale_of(name):
                values[name] = float(f"{value.flat[0]:.2e}")
        return tuple(values.items())

    @property
    def swept(self) -> dict[str, AnyArray]:
        """The parameters that have been given arrays of values."""
        return {name: self.params[name] for name in self._hamiltonian.defaults if np.ndim(self.params[name])}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        try:
            return np.broadcast_shapes(*(np.shape(value) for value in self.swept.values()))
        except ValueError:
            raise InputError("the parameter arrays differ in shape. Give arrays that broadcast together.") from None
