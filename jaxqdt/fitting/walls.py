"""A curve's scattering length, and the shift of its inner wall that gives a wanted one.

Both go through a phase, which rises smoothly where the length has poles: a = abar (1 + cot(phase)), and each pi of
phase is one bound level.
"""

import dataclasses
from collections.abc import Mapping
from functools import lru_cache

import jax
import numpy as np

from jaxqdt.channels.pair import Pair
from jaxqdt.channels.system import Frame, Structure, System
from jaxqdt.errors import CalculationError
from jaxqdt.observables.resonances import MEAN_LENGTH
from jaxqdt.potentials.curves import Curves
from jaxqdt.propagation.settings import Settings
from jaxqdt.running.solver import Solver
from jaxqdt.support.arrays import Array, is_traced, iterate, known_value, namespace, untraced
from jaxqdt.support.inputs import as_real

_NUDGE = 1e-9  # hartree / bohr^2: some 1e-4 radians


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _CurveStructure(Structure):
    curves: Curves
    spin: str

    def radial(self, params: Mapping[str, Array], r: np.ndarray) -> Array:
        return self.curves.curve(self.spin, params, r)[:, None]

    def frame(self, params: Mapping[str, Array], field: Array) -> Frame:
        return Frame(np.ones((*field.shape, 1, 1)), np.zeros((*field.shape, 1)))

    def scale_of(self, name: str) -> float:
        return self.curves.scale_of(name)


class _Curve(System):
    """One curve alone, with no hyperfine structure."""


@lru_cache(maxsize=64)
def _structure(curves: Curves, mass: float, spin: str) -> _CurveStructure:
    return _CurveStructure(
        mass=mass,
        couplings=np.ones((1, 1, 1)),
        l=np.zeros(1, int),
        entrance=0,
        labels=(spin,),
        internal_state=np.zeros(1, int),
        identical=False,
        defaults=curves.defaults,
        joins=curves.joins,
        r_start=curves.r_start,
        curves=curves,
        spin=spin,
    )


def _mean_length(pair: Pair) -> float:
    return MEAN_LENGTH * (2 * pair._structure.mass * pair._structure.defaults["C6"]) ** 0.25


def phase_of(pair: Pair, spin: str, **changes: Array) -> Array:
    structure = _structure(pair._structure.curves, pair._structure.mass, spin)
    solver = Solver(_Curve._unflatten(structure, (pair.params | changes,)), Settings(), (0, 0), (0, 0))
    response = solver.respond(np.zeros(1), np.zeros(1))
    sign = 1 - 2 * (response.levels_below[0] % 2)
    denominator = sign * response.denominator[0].real * _mean_length(pair)
    numerator = -sign * response.amplitudes[0, 0].real / solver.wavenumber(0.0)
    return np.pi * response.levels_below[0] + namespace(response).arctan2(denominator, numerator - denominator)


def scattering_length(pair: Pair, spin: str) -> Array:
    return length_at(pair, phase_of(pair, spin))


def length_at(pair: Pair, phase: Array) -> Array:
    return _mean_length(pair) * (1 + 1 / namespace(phase).tan(phase))


def phase_for(pair: Pair, length: Array, levels: Array) -> Array:
    return np.pi * levels + namespace(length).arctan2(_mean_length(pair), length - _mean_length(pair))


def wall_for(pair: Pair, spin: str, phase: Array) -> Array:
    """The wall shift that gives this phase, differentiable in the phase and in the other parameters."""
    name, plain, wanted = f"wall_{spin}", untraced(pair), untraced(phase)

    def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
        wall = state[0]
        below, above = (phase_of(plain, spin, **{name: wall + nudge}) for nudge in (-_NUDGE, _NUDGE))
        slope, miss = (above - below) / (2 * _NUDGE), (above + below) / 2 - wanted
        return wall - miss / slope, slope, miss

    wall, slope, miss = iterate(newton, (plain.params[name],), 20, lambda state: abs(state[2]) < 1e-7)
    if known_value(miss) is not None and not abs(miss) < 1e-7:
        raise CalculationError(
            f"no shift of the {spin} wall gives that scattering length. Change the other parameters less."
        )
    # The last step is taken with derivatives attached, as the implicit-function theorem asks.
    wall = wall - (phase_of(pair, spin, **{name: wall}) - phase) / slope
    return namespace(miss).where(abs(miss) < 1e-7, 1.0, np.nan) * wall


def with_scattering_length(pair: Pair, spin: str, length: Array) -> Pair:
    levels = phase_of(pair, spin, **pair._structure.defaults) // np.pi
    phase = phase_for(pair, as_real(length, f"a_{spin}"), levels)
    batch = np.broadcast_shapes(pair._batch_shape(), np.shape(phase))
    if not batch:
        return pair.replace(**{f"wall_{spin}": wall_for(pair, spin, phase)})

    swept = {name: value for name, value in pair.params.items() if np.ndim(value)}
    sets = jax.tree.map(lambda value: namespace(value).broadcast_to(value, batch).ravel(), (swept, phase))

    def solve(one: tuple[dict[str, Array], Array]) -> Array:
        return wall_for(pair.replace(**one[0]), spin, one[1])

    if is_traced(sets):
        walls = jax.lax.map(solve, sets)
    else:
        walls = np.array([solve(jax.tree.map(lambda value, i=i: value[i], sets)) for i in range(np.prod(batch))])
    return pair.replace(**{f"wall_{spin}": walls.reshape(batch)})
