"""The coordinates in which a fit moves: parameters as they are, but scattering lengths as phases."""

from collections.abc import Sequence

import numpy as np

from jaxqdt.channels.pair import LENGTHS, Pair
from jaxqdt.channels.system import System
from jaxqdt.errors import InputError, unknown
from jaxqdt.fitting import walls
from jaxqdt.support.arrays import Array, namespace, untraced


class Variables:
    def __init__(self, reference: System, names: Sequence[str]) -> None:
        """`reference` holds the starting values, and is the isotope pair that scattering lengths refer to."""
        self.reference, self.names = reference, tuple(names)
        if not names or len(set(names)) < len(names):
            raise InputError(f"vary is {list(names)}. Name one or more parameters, each once.")
        for name in names:
            if name not in reference._settable():
                raise unknown("parameter", name, reference._settable())
        self.spins = {name: LENGTHS[name] for name in names if isinstance(reference, Pair) and name in LENGTHS}
        for name, spin in self.spins.items():
            if f"wall_{spin}" in names:
                raise InputError(f"{name} and wall_{spin} both move one wall. Vary one of them.")
        self.raw_names = tuple(f"wall_{self.spins[name]}" if name in self.spins else name for name in names)
        self.start = self.coordinates_of(reference)
        # A step or an uncertainty of this size means that the potential is no longer the same one.
        self.scales = np.array(
            [1.0 if name in self.spins else reference._structure.scale_of(name) or 1.0 for name in names]
        )

    def coordinates_of(self, system: Array) -> np.ndarray:
        return np.array(
            [
                walls.phase_of(system, self.spins[name]) if name in self.spins else system.params[name]
                for name in self.names
            ]
        )

    def system_at(self, x: Array, near: System | None = None) -> Array:
        """The reference system at these coordinates. Walls are solved for starting from those of `near`."""
        plain = {name: x[i] for i, name in enumerate(self.names) if name not in self.spins}
        system: Array = untraced(near or self.reference).replace(**plain)
        shifts = {
            f"wall_{spin}": walls.wall_for(system, spin, x[self.names.index(name)]) for name, spin in self.spins.items()
        }
        return system.replace(**shifts)

    def values_at(self, x: Array) -> Array:
        """The parameters as users name them."""
        pair: Array = self.reference
        return namespace(x).stack(
            [walls.length_at(pair, x[i]) if name in self.spins else x[i] for i, name in enumerate(self.names)]
        )

    def coordinates_at(self, values: Array, near: np.ndarray) -> Array:
        """The inverse of `values_at`, on the branch nearest to `near`."""
        xp, pair = namespace(values), self.reference
        coordinates = []
        for i, name in enumerate(self.names):
            x = values[i]
            if name in self.spins:
                x = walls.phase_for(pair, x, 0)  # type: ignore[arg-type]
                x = x + np.pi * xp.round((near[i] - x) / np.pi)
            coordinates.append(x)
        return xp.stack(coordinates)

    def value_slopes(self, x: np.ndarray) -> np.ndarray:
        pair: Array = self.reference
        return np.array(
            [
                -walls.length_at(pair, np.pi / 2) / np.sin(x[i]) ** 2 if name in self.spins else 1.0
                for i, name in enumerate(self.names)
            ]
        )
