"""The coordinates in which a fit moves: parameters as they are, but scattering lengths as phases."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxqdt.channels.system import System
from jaxqdt.errors import InputError, unknown
from jaxqdt.fitting.rows import lowest_pair
from jaxqdt.pair import LENGTHS, Pair
from jaxqdt.planning import walls
from jaxqdt.potentials.isotope_walls import isotope_pairs, pair_name, wall_name
from jaxqdt.support.arrays import Array, namespace
from jaxqdt.support.tracing import untraced


class Length(NamedTuple):
    """A scattering length, and the parameter that is solved for to give it."""

    pair: Pair
    spin: str
    wall: str


class Variables:
    def __init__(self, given: System, names: Sequence[str], start: Mapping[str, float]) -> None:
        """`given` is the unchanged system, of the isotopes that a_singlet and a_triplet refer to."""
        self.given, self.names = given, tuple(names)
        if not names or len(set(names)) < len(names):
            raise InputError(f"vary is {list(names)}. Name one or more parameters, each once.")
        lengths = _lengths(given, [*names, *start])
        for name in (*names, *start):
            if name not in given.params and name not in lengths:
                raise unknown("parameter", name, [*LENGTHS, *given.params] if isinstance(given, Pair) else given.params)
        # The common walls come first, since a pair's own shift adds to them.
        self.lengths = {name: length for name, length in lengths.items() if name in names}
        self.raw_names = tuple(self.lengths[name].wall if name in self.lengths else name for name in names)
        self._refuse_repeats()

        own = {name: length for name, length in lengths.items() if name in start and name not in LENGTHS}
        self.reference = given.replace(**{name: value for name, value in start.items() if name not in own})
        self.moved = tuple(given.params)
        for name, length in own.items():
            pair = self.carried_to(length.pair, self.reference).replace(**{f"a_{length.spin}": start[name]})
            self.reference = self._with_wall(self.reference, length, pair.params[f"wall_{length.spin}"])
        changed = [name for name, value in given.params.items() if self.reference.params[name] != value]
        self.moved = tuple(dict.fromkeys([*changed, *self.raw_names]))

        self.start = self.coordinates_of(self.reference)
        # A step or an uncertainty of this size means that the potential is no longer the same one.
        self.scales = np.array([1.0 if n in self.lengths else given._structure.scale_of(n) or 1.0 for n in names])

    def _refuse_repeats(self) -> None:
        for name, length in self.lengths.items():
            if length.wall in self.names:
                raise InputError(f"{name} and {length.wall} both move one wall. Vary one of them.")
            common = f"a_{length.spin}"
            if name != common and common in self.names and length.pair is self.given:
                raise InputError(f"{name} and {common} are the same length. Vary one, or change --isotopes.")

    def shifts(self, system: System) -> dict[str, Array]:
        """How far each parameter has moved. Every pair of isotopes moves by the same amount."""
        return {name: system.params[name] - self.given.params[name] for name in self.moved}

    def carried_to(self, other: Array, system: System) -> Array:
        """Another unchanged system, with its parameters moved as far as those of `system` have."""
        if other is self.given:
            return system
        return other.replace(**{name: other.params[name] + shift for name, shift in self.shifts(system).items()})

    def _with_wall(self, system: System, length: Length, common_wall: Array) -> System:
        """Move the length's own wall parameter as far as the common one would have to go."""
        change = common_wall - self.carried_to(length.pair, system).params[f"wall_{length.spin}"]
        return system.replace(**{length.wall: system.params[length.wall] + change})

    def coordinates_of(self, system: System) -> np.ndarray:
        phases = {
            name: walls.phase_of(self.carried_to(length.pair, system), length.spin)
            for name, length in self.lengths.items()
        }
        return np.array([phases[name] if name in phases else system.params[name] for name in self.names])

    def system_at(self, x: Array, near: System | None = None) -> System:
        """The reference system at these coordinates. Walls are solved for starting from those of `near`."""
        plain = {name: x[i] for i, name in enumerate(self.names) if name not in self.lengths}
        system = untraced(near or self.reference).replace(**plain)
        for name, length in self.lengths.items():
            wall = walls.wall_for(self.carried_to(length.pair, system), length.spin, x[self.names.index(name)])
            system = self._with_wall(system, length, wall)
        return system

    def values_at(self, x: Array) -> Array:
        """The parameters as users name them."""
        return namespace(x).stack(
            [
                walls.length_at(self.lengths[name].pair, x[i]) if name in self.lengths else x[i]
                for i, name in enumerate(self.names)
            ]
        )

    def coordinates_at(self, values: Array, near: np.ndarray) -> Array:
        """The inverse of `values_at`, on the branch nearest to `near`."""
        xp, coordinates = namespace(values), []
        for i, name in enumerate(self.names):
            x = values[i]
            if name in self.lengths:
                x = walls.phase_for(self.lengths[name].pair, x, 0)
                x = x + np.pi * xp.round((near[i] - x) / np.pi)
            coordinates.append(x)
        return xp.stack(coordinates)

    def value_slopes(self, x: np.ndarray) -> np.ndarray:
        """d value / d coordinate. With a = abar (1 + cot(phase)), abar is the length at pi / 2."""
        slopes = np.ones(len(x))
        for name, length in self.lengths.items():
            i = self.names.index(name)
            slopes[i] = -walls.length_at(length.pair, np.pi / 2) / np.sin(x[i]) ** 2
        return slopes


def _lengths(given: System, wanted: list[str]) -> dict[str, Length]:
    """a_singlet and a_triplet, and those of the wanted names that belong to one pair, as a_triplet_K39_K39 does."""
    if not isinstance(given, Pair):
        return {}
    lengths = {name: Length(given, spin, f"wall_{spin}") for name, spin in LENGTHS.items()}
    structure = given._structure
    for isotopes, atoms in isotope_pairs(*structure.atoms).items():
        for name, spin in LENGTHS.items():
            if f"{name}_{isotopes}" in wanted and wall_name(spin, isotopes) in given.params:
                pair = given if isotopes == pair_name(*structure.atoms) else lowest_pair(*atoms, structure.potential)
                lengths[f"{name}_{isotopes}"] = Length(pair, spin, wall_name(spin, isotopes))
    return lengths
