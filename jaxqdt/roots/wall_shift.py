"""A curve's scattering length, and the shift of its inner wall that gives a wanted one.

Both go through a phase, which rises smoothly where the length has poles: a = abar (1 + cot(phase)), and each pi of
phase is one bound level.
"""

import dataclasses
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxqdt.errors import CalculationError
from jaxqdt.potentials.curves import Curves
from jaxqdt.potentials.isotope_walls import length_name, wall_name
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import AnyArray, iterate, namespace
from jaxqdt.support.implicit_function import differentiable_root
from jaxqdt.support.inputs import as_real
from jaxqdt.support.tracing import is_traced, known_value, settle, untraced
from jaxqdt.support.units import MEAN_LENGTH
from jaxqdt.systems.hamiltonian import Asymptote, Hamiltonian
from jaxqdt.systems.system import System

_SETTLED = 1e-7  # radians; one more Newton step follows
_MOST_STEPS = 20
_NUDGE = 1e-9  # hartree / bohr^2: some 1e-4 radians


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _CurveHamiltonian(Hamiltonian):
    curves: Curves
    spin: str

    def radial(self, params: Mapping[str, AnyArray], r: np.ndarray) -> AnyArray:
        return self.curves.curve(self.spin, params, r)[:, None]

    def asymptote(self, params: Mapping[str, AnyArray], field: AnyArray) -> Asymptote:
        return Asymptote(np.ones((*field.shape, 1, 1)), np.zeros((*field.shape, 1)))

    def scale_of(self, name: str) -> float:
        return self.curves.scale_of(name)


class _Curve(System):
    """One curve alone, with no hyperfine structure."""


@lru_cache(maxsize=64)
def _hamiltonian(curves: Curves, mass: float, spin: str) -> _CurveHamiltonian:
    return _CurveHamiltonian(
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


def _mean_length(pair: System) -> float:
    return MEAN_LENGTH * (2 * pair.hamiltonian.mass * pair.hamiltonian.defaults["C6"]) ** 0.25


def curve_of(pair: System, spin: str, **changes: AnyArray) -> System:
    return _Curve.of(_hamiltonian(pair.hamiltonian.curves, pair.hamiltonian.mass, spin), settle(pair.params | changes))


def phase_of(pair: System, spin: str, **changes: AnyArray) -> AnyArray:
    solver = solver_for(curve_of(pair, spin, **changes), Settings(), (0, 0), (0, 0))
    response = solver.respond(np.zeros(1), np.zeros(1))
    sign = 1 - 2 * (response.levels_below[0] % 2)
    denominator = sign * response.denominator[0].real * _mean_length(pair)
    numerator = -sign * response.amplitudes[0, 0].real / solver.wavenumber(0.0)
    return np.pi * response.levels_below[0] + namespace(response).arctan2(denominator, numerator - denominator)


def scattering_length(pair: System, spin: str) -> AnyArray:
    return length_at(pair, phase_of(pair, spin))


def length_at(pair: System, phase: AnyArray) -> AnyArray:
    return _mean_length(pair) * (1 + 1 / namespace(phase).tan(phase))


def phase_for(pair: System, length: AnyArray, levels: AnyArray) -> AnyArray:
    return np.pi * levels + namespace(length).arctan2(_mean_length(pair), length - _mean_length(pair))


def wall_for(pair: System, spin: str, phase: AnyArray) -> AnyArray:
    """The wall shift that gives this phase, differentiable in the phase and in the other parameters."""
    name, plain, wanted = wall_name(spin), untraced(pair), untraced(phase)

    def newton(state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        wall = state[0]
        below, above = (phase_of(plain, spin, **{name: wall + nudge}) for nudge in (-_NUDGE, _NUDGE))
        slope, miss = (above - below) / (2 * _NUDGE), (above + below) / 2 - wanted
        return wall - miss / slope, slope, miss

    wall, _, miss = iterate(newton, (plain.params[name],), _MOST_STEPS, lambda state: abs(state[2]) < _SETTLED)
    if known_value(miss) is not None and not abs(miss) < _SETTLED:
        raise CalculationError(
            f"no shift of the {spin} wall gives that scattering length. Change the other parameters less."
        )

    def mismatch(wall: AnyArray, inputs: tuple[System, AnyArray]) -> AnyArray:
        return phase_of(inputs[0], spin, **{name: wall}) - inputs[1]

    wall = differentiable_root(mismatch, wall, _NUDGE, (pair, phase))
    return namespace(miss).where(abs(miss) < _SETTLED, 1.0, np.nan) * wall


def with_scattering_length(pair: System, spin: str, length: AnyArray) -> Any:
    levels = phase_of(pair, spin, **pair.hamiltonian.defaults) // np.pi
    phase = phase_for(pair, as_real(length, length_name(spin), unit="bohr"), levels)
    batch = np.broadcast_shapes(pair.batch_shape, np.shape(phase))
    if not batch:
        return pair.replace(**{wall_name(spin): wall_for(pair, spin, phase)})

    swept = {name: value for name, value in pair.params.items() if np.ndim(value)}
    sets = jax.tree.map(lambda value: namespace(value).broadcast_to(value, batch).ravel(), (swept, phase))

    def solve(one: tuple[dict[str, AnyArray], AnyArray]) -> AnyArray:
        return wall_for(pair.replace(**one[0]), spin, one[1])

    if is_traced(sets):
        walls = jax.lax.map(solve, sets)
    else:
        walls = np.array([solve(jax.tree.map(lambda value, i=i: value[i], sets)) for i in range(np.prod(batch))])
    return pair.replace(**{wall_name(spin): walls.reshape(batch)})
