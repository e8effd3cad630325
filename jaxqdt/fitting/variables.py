"""The coordinates in which a fit moves: parameters as they are, but scattering lengths as phases."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxqdt.errors import CalculationError, InputError, unknown
from jaxqdt.fitting.bases import Basis, Shifts, lay_out, potentials_at, potentials_of
from jaxqdt.fitting.rows import lowest_pair
from jaxqdt.pair import Pair
from jaxqdt.potentials.error_budget import curves_of, phase_per_wall, prior_sigmas
from jaxqdt.potentials.isotope_walls import isotope_pairs, pair_name, wall_name
from jaxqdt.roots import wall_shift
from jaxqdt.roots.newton_batches import Potential, in_parameters, root_steps
from jaxqdt.roots.newton_step import TANGENT
from jaxqdt.solver.propagation.equations import Point
from jaxqdt.solver.propagation.tail import SMALLEST_K
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.inputs import as_real
from jaxqdt.systems.system import System

_PHASE_TOLERANCE = 1e-4  # radians, in the last step of Newton's method, whose error is the square of that
_MOST_ITERATIONS = 20
_THRESHOLD = Point(np.ones((1, 1, 1)), np.zeros((1, 1)))


class Length(NamedTuple):
    """A scattering length, and the parameter that is solved for to give it."""

    pair: Pair
    spin: str
    wall: str


class NewtonStep(NamedTuple):
    """Towards the shifts that give the wanted coordinates."""

    position: Float[AnyArray, "moved"]
    jacobian: Float[AnyArray, "moved moved"]
    is_settled: Bool[AnyArray, ""]


class Variables:
    """The coordinates x decide the shifts of the parameters in `moved`, of which the varied ones come first."""

    def __init__(
        self,
        given: System,
        names: Sequence[str],
        start: Mapping[str, float],
        held: Mapping[str, float] | None = None,
        *,
        with_walls: bool = False,
    ) -> None:
        """`given` is the unchanged system, of the isotopes that the scattering lengths refer to.

        Unless `held` is None, the parameters that have priors move too, so that their derivatives come with the rest.
        """
        self.given, self.names = given, tuple(names)
        if given.batch_shape:
            raise InputError("the model holds arrays of parameter values. Give one value for each parameter.")
        if not names or len(set(names)) < len(names):
            raise InputError(f"vary is {list(names)}. Name one or more parameters, each once.")
        self._common = _lengths(given, [])
        lengths = _lengths(given, [*names, *start])
        for name in (*names, *start):
            if name not in given.params and name not in lengths:
                raise unknown("parameter", name, [*self._common, *given.params])
        self.lengths = {i: lengths[name] for i, name in enumerate(names) if name in lengths}
        _refuse_repeats(given, self.names, lengths)
        _refuse_repeats(given, tuple(start), lengths)
        self._start = {name: self.in_own_unit(name, value) for name, value in start.items()}
        self._started = {name: length for name, length in lengths.items() if name in start}

        self._stated_priors = {name: self._held_sigma(name, sigma) for name, sigma in (held or {}).items()}
        self._priors: dict[str, float] = {}  # those of lengths are in radians
        if held is not None and isinstance(given, Pair):
            self._priors = prior_sigmas(given.hamiltonian.potential, *given.hamiltonian.atoms)
        others = [*start, *self._priors, *self._stated_priors, *(self._common if with_walls else ())]
        self.moved = tuple(dict.fromkeys(lengths[n].wall if n in lengths else n for n in (*names, *others)))
        self._given_values = np.array([given.params[name] for name in self.moved])
        # A step or an uncertainty of this size means that the potential is no longer the same one.
        self.scales = np.array([1.0 if n in lengths else given.hamiltonian.scale_of(n) or 1.0 for n in names])

        plain = np.array(
            [self._start.get(name, value) for name, value in zip(self.moved, self._given_values, strict=True)]
        )
        self._plain_shifts = plain - self._given_values
        self._curves = {
            length.wall: Basis(wall_shift.curve_of(length.pair, length.spin), self.moved, (0, 0), (0, 0), Settings())
            for name, length in lengths.items()
            if name in (*names, *start, *self._priors)
        }
        lay_out(list(self._curves.values()), self._plain_shifts)

    def in_own_unit(self, name: str, value: AnyArray) -> float:
        number = as_real(value, name, unit=None if name in self.given.params else "bohr")
        if number.ndim:
            raise InputError(f"{name} is an array. Give one value for each parameter.")
        return float(number)

    def _held_sigma(self, name: str, sigma: AnyArray) -> float:
        if name not in self._common and name not in self.given.params:
            raise unknown("held parameter", name, [*self._common, *self.given.params])
        if name in self.names:
            raise InputError(f"{name} is both varied and held. For a varied parameter give a prior (--prior).")
        if (number := self.in_own_unit(name, sigma)) < 0:
            raise InputError(f"the sigma of the held {name} is {number:g}. Give a positive one, or 0 if it is exact.")
        return number

    @cached_property
    def walls(self) -> tuple[list[int], Float[np.ndarray, "curve"]]:
        """Where each curve's wall stands in `moved`, and how fast the curve's phase changes with it."""
        hamiltonian, lengths = self.given.hamiltonian, self._common.values()
        a, b = hamiltonian.atoms
        slopes = [phase_per_wall(hamiltonian.potential, a, b, length.spin) for length in lengths]
        return [self.moved.index(length.wall) for length in lengths], np.array(slopes)

    def prior_steps(self, shifts: np.ndarray) -> tuple[dict[str, float], Float[np.ndarray, "moved prior"]]:
        """Each prior's sigma, and the shifts that one such sigma makes while the other priors' parameters stay.

        The walls follow the tail, so as to keep the scattering lengths.
        """
        known = {name: length for name, length in self._common.items() if name in self._priors}
        coordinates, slopes = self._coordinates({self.moved.index(one.wall): one for one in known.values()}, shifts)
        sigmas, steps = {}, []
        for name in self._priors | self._stated_priors:
            place = self.moved.index(known[name].wall if name in known else name)
            per_coordinate = abs(_length_slope(known[name], coordinates[place])) if name in known else 1.0
            sigmas[name] = float(self._stated_priors.get(name, self._priors.get(name, 0.0) * per_coordinate))
            steps.append(slopes[:, place] * sigmas[name] / per_coordinate)
        return sigmas, np.reshape(steps, (-1, len(self.moved))).T

    def starting_shifts(self) -> np.ndarray:
        """A length that is given keeps as many levels as the published curve has, as in `Pair.replace`."""
        if not self._started:
            return self._plain_shifts
        lengths = {self.moved.index(length.wall): length for length in self._started.values()}
        wanted = self._given_values + self._plain_shifts
        for name, length in self._started.items():
            levels = self._published_phase(length) // np.pi
            wanted[self.moved.index(length.wall)] = wall_shift.phase_for(length.pair, self._start[name], levels)
        return self._solve(lengths, wanted, self._plain_shifts)[0]

    def _published_phase(self, length: Length) -> float:
        pair = length.pair.replace(**length.pair.hamiltonian.defaults)
        curve = Basis(wall_shift.curve_of(pair, length.spin), self.moved, (0, 0), (0, 0), Settings())
        none = np.zeros(len(self.moved))
        lay_out([curve], none)
        return float(_phases([length], [curve], potentials_of([curve], none))[0][0])

    def _coordinates(
        self, lengths: dict[int, Length], shifts: Shifts
    ) -> tuple[AnyArray, Float[AnyArray, "moved moved"]]:
        """Each moved parameter's value, or its length's phase, and the derivatives of the shifts in those."""
        xp, unit = namespace(shifts), np.eye(len(self.moved))
        values = self._given_values + shifts
        if not lengths:
            return values, unit
        curves = [self._curves[length.wall] for length in lengths.values()]
        potentials = potentials_at(curves, shifts) if xp is np else potentials_of(curves, shifts)
        phases, slopes = _phases(list(lengths.values()), curves, potentials)
        places = unit[:, list(lengths)]
        is_phase = places.any(axis=1)
        # A phase follows the plain parameters, and a pair's own wall adds to the common one. So this is triangular.
        inverse = list(unit)
        for entry, i in sorted(enumerate(lengths), key=lambda item: lengths[item[1]].wall.count("_")):
            others = sum(slopes[entry, j] * inverse[j] for j in range(len(unit)) if j != i)
            inverse[i] = (unit[i] - others) / slopes[entry, i]
        return xp.where(is_phase, places @ phases, values), xp.stack(inverse)

    def _newton(self, lengths: dict[int, Length], wanted: AnyArray, shifts: Shifts) -> NewtonStep:
        found, slopes = self._coordinates(lengths, shifts)
        miss = wanted - found
        is_settled = (abs(miss[np.array(list(lengths), int)]) < _PHASE_TOLERANCE).all()
        return NewtonStep(shifts + slopes @ miss, slopes, is_settled)

    def _solve(
        self, lengths: dict[int, Length], wanted: np.ndarray, guess: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        guess = np.where(np.isin(np.arange(len(guess)), list(lengths)), guess, wanted - self._given_values)
        for _ in range(_MOST_ITERATIONS):
            guess, slopes, is_settled = self._newton(lengths, wanted, guess)
            if is_settled:
                return guess, slopes
            if not np.isfinite(guess).all():
                break
        raise CalculationError(
            "no shift of the walls gives those scattering lengths. Change the other parameters less."
        )

    def coordinates_of(self, shifts: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, "moved moved"]]:
        """x, and the derivatives of the shifts in it and then in the parameters that are held."""
        coordinates, slopes = self._coordinates(self.lengths, shifts)
        return coordinates[: len(self.names)], slopes

    def shifts_at(self, x: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, "moved moved"]]:
        """The inverse of `coordinates_of`. What is not varied stays as in the guess."""
        return self._solve(self.lengths, self._wanted(x, guess), guess)

    def newton(self, x: AnyArray, held: np.ndarray, shifts: Shifts) -> NewtonStep:
        """One step of the same, for use under jit."""
        return self._newton(self.lengths, self._wanted(x, held), shifts)

    def _wanted(self, x: AnyArray, held: np.ndarray) -> AnyArray:
        return namespace(x).concatenate([x, (self._given_values + held)[len(x) :]])

    def system(self, shifts: np.ndarray) -> System:
        return self.given.replace(**dict(zip(self.moved, self._given_values + shifts, strict=True)))

    def values_at(self, x: AnyArray) -> AnyArray:
        """The parameters as users name them."""
        values = [
            wall_shift.length_at(self.lengths[i].pair, x[i]) if i in self.lengths else x[i] for i in range(len(x))
        ]
        return namespace(x).stack(values)

    def coordinates_at(self, values: AnyArray, near: np.ndarray) -> AnyArray:
        """The inverse of `values_at`, on the branch nearest to `near`."""
        xp, coordinates = namespace(values), [values[i] for i in range(len(near))]
        for i, length in self.lengths.items():
            phase = wall_shift.phase_for(length.pair, values[i], 0)
            coordinates[i] = phase + np.pi * xp.round((near[i] - phase) / np.pi)
        return xp.stack(coordinates)

    def value_slopes(self, x: np.ndarray) -> np.ndarray:
        """d value / d coordinate."""
        return np.array([_length_slope(self.lengths[i], x[i]) if i in self.lengths else 1.0 for i in range(len(x))])


def _length_slope(length: Length, phase: float) -> float:
    """With a = abar (1 + cot(phase)), abar is the length at pi / 2."""
    return -wall_shift.length_at(length.pair, np.pi / 2) / np.sin(phase) ** 2


def _phases(
    lengths: list[Length], curves: list[Basis], potentials: list[Potential]
) -> tuple[Float[AnyArray, "length"], Float[AnyArray, "length moved"]]:
    """Each curve's phase at threshold, and its derivatives."""
    goal, nowhere = np.array([TANGENT]), Point(*(0 * part for part in _THRESHOLD))
    work = [(c.padded, c.padded.jobs(p, _THRESHOLD, nowhere, goal)) for c, p in zip(curves, potentials, strict=True)]
    phases, slopes = [], []
    for length, found, potential in zip(lengths, root_steps(work), potentials, strict=True):
        a, mean = -found.tangent[0] / SMALLEST_K, wall_shift.length_at(length.pair, np.pi / 2)
        phases.append(wall_shift.phase_for(length.pair, a, found.levels_below[0]))
        slopes.append(in_parameters(found, potential)[0] / SMALLEST_K * mean / ((a - mean) ** 2 + mean**2))
    xp = namespace(phases)
    return xp.stack(phases), xp.stack(slopes)


def _refuse_repeats(given: System, names: tuple[str, ...], lengths: dict[str, Length]) -> None:
    for name, length in lengths.items():
        common = next(curve.length for curve in curves_of(given.hamiltonian.potential) if curve.spin == length.spin)
        if name in names and length.wall in names:
            raise InputError(f"{name} and {length.wall} both move one wall. Give one of them.")
        if name in names and name != common and common in names and length.pair is given:
            raise InputError(f"{name} and {common} are the same length. Give one, or change --isotopes.")


def _lengths(given: System, wanted: list[str]) -> dict[str, Length]:
    """The length of each curve, and those of the wanted names that belong to one pair, as a_triplet_K39_K39 does."""
    if not isinstance(given, Pair):
        return {}
    hamiltonian = given.hamiltonian
    curves = curves_of(hamiltonian.potential)
    lengths = {name: Length(given, spin, wall) for spin, name, wall in curves}
    for isotopes, atoms in isotope_pairs(*hamiltonian.atoms).items():
        for spin, name, _ in curves:
            if f"{name}_{isotopes}" in wanted and wall_name(spin, isotopes) in given.params:
                pair = (
                    given if isotopes == pair_name(*hamiltonian.atoms) else lowest_pair(*atoms, hamiltonian.potential)
                )
                lengths[f"{name}_{isotopes}"] = Length(pair, spin, wall_name(spin, isotopes))
    return lengths
