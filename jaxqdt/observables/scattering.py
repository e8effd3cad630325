"""Scattering out of the entrance channel, on a grid of fields and energies."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxqdt.channels.system import Structure, System
from jaxqdt.observables.requests import (
    blanked,
    describe,
    grid_points,
    is_served,
    read_energies,
    read_fields,
    solver_for,
    warn_of_failures,
)
from jaxqdt.observables.result import Result, static
from jaxqdt.planning.patches import Parts, evaluate, exit_channels, sweep
from jaxqdt.propagation.free_waves import SMALLEST_K
from jaxqdt.propagation.settings import Settings
from jaxqdt.support.arrays import Array, compiled_if_traced, is_staging, known_value, namespace, settle, untraced
from jaxqdt.support.limits import MAX_POINTS_IN_MEMORY, check_points
from jaxqdt.support.units import BOHR_IN_CM, MICROKELVIN, VELOCITY_IN_CM_S

_FEW_POINTS = 32  # up to this many for each set of parameters, the sets are batched instead of swept in turn


class Scattering(Result):
    """Arrays shaped (*parameters, *field, *energy). S is the entrance channel's diagonal element.

    Attributes:
        tan_delta: i (1 - S) / (1 + S), complex.
        loss_probability: The sum of |S_je|^2 over channels of another internal state.
        wave_change_probability: The same over other partial waves of the entrance state, which is elastic.
        green_shift: The change that the Green's function made to tan_delta, relative to it.
        ok: False where the calculation failed. The numbers there are NaN.
    """

    field_G: Array
    energy_uK: Array
    parameters: dict[str, Array]
    tan_delta: Array
    loss_probability: Array
    wave_change_probability: Array
    green_shift: Array
    ok: Array
    about: tuple[tuple[str, Any], ...] = static()
    _mass: float = static()
    _identical: bool = static()

    @property
    def k_per_bohr(self) -> Array:
        xp = namespace(self.energy_uK)
        return xp.sqrt(xp.maximum(2 * self._mass * MICROKELVIN * self.energy_uK, SMALLEST_K**2))

    @property
    def scattering_length_bohr(self) -> Array:
        """-tan(delta) / k^(2l+1), in bohr^(2l+1). With loss its imaginary part is negative."""
        return -self.tan_delta / self.k_per_bohr ** (2 * dict(self.about)["l"] + 1)

    @property
    def phase_shift(self) -> Array:
        """delta, complex, with its real part between -pi/2 and pi/2."""
        return namespace(self.tan_delta).arctan(self.tan_delta)

    @property
    def T2(self) -> Array:
        """|1 - S|^2."""
        return transition_probability(self.tan_delta)

    @property
    def sigma_el_cm2(self) -> Array:
        return cross_section(self.T2 + self.wave_change_probability, self.k_per_bohr, self._identical)

    @property
    def sigma_inel_cm2(self) -> Array:
        return cross_section(self.loss_probability, self.k_per_bohr, self._identical)

    @property
    def k_el_cm3_s(self) -> Array:
        return self.sigma_el_cm2 * speed(self.k_per_bohr, self._mass)

    @property
    def k_inel_cm3_s(self) -> Array:
        return self.sigma_inel_cm2 * speed(self.k_per_bohr, self._mass)

    def _coordinates(self) -> dict[str, np.ndarray]:
        axes = {"field_G": np.ravel(self.field_G), "energy_uK": np.ravel(self.energy_uK)}
        sets = [np.ravel(value) for value in np.broadcast_arrays(*self.parameters.values())]
        if len(sets) > 1:
            return {"parameter_set": np.arange(len(sets[0])), **axes}
        return dict(zip(self.parameters, sets, strict=True)) | axes

    def _values(self) -> dict[str, Array]:
        length = self.scattering_length_bohr
        return {
            "a_re_bohr": length.real,
            "a_im_bohr": length.imag + 0.0,
            "tan_delta_re": self.tan_delta.real,
            "tan_delta_im": self.tan_delta.imag,
            **{name: getattr(self, name) for name in ("T2", "sigma_el_cm2", "k_inel_cm3_s", "green_shift", "ok")},
        }


def squared_modulus(z: Array) -> Array:
    return z.real**2 + z.imag**2


def transition_probability(tan_delta: Array) -> Array:
    return 4 * squared_modulus(tan_delta) / squared_modulus(1 - 1j * tan_delta)


def cross_section(probability: Array, k: Array, identical: bool) -> Array:
    """In cm^2, for one partial wave (l, m_l). Atoms that enter in the same state count twice."""
    return (1 + identical) * np.pi * BOHR_IN_CM**2 * probability / k**2


def speed(k: Array, mass: float) -> Array:
    return k / mass * VELOCITY_IN_CM_S


def summarise(structure: Structure, green: bool, parts: Parts) -> tuple[Array, ...]:
    """The arrays of a `Scattering`, from tan_delta to ok."""
    is_elastic = structure.internal_state[parts.channels] == structure.internal_state[structure.entrance]
    *results, shift, ok = _probabilities(parts, is_elastic, green)
    results.append(untraced(shift))
    return *(blanked(result, ok) for result in results), ok


@compiled_if_traced(2)
def _probabilities(parts: Parts, is_elastic: Array, green: bool) -> tuple[Array, ...]:
    xp = namespace(parts)
    amplitude, denominator = parts.values[:2]
    weight = 1 / squared_modulus(denominator)
    loss, wave_change = (
        xp.tensordot(1.0 * xp.stack([~is_elastic, is_elastic]), squared_modulus(parts.outgoing), 1) * weight
    )
    # The optical theorem gives the imaginary part, which so keeps its sign and its relative accuracy.
    real = (amplitude.real * denominator.real + amplitude.imag * denominator.imag) * weight
    tan_delta = real + 1j * (loss + wave_change)
    flux = 4 / (real**2 + (1 + loss + wave_change) ** 2)
    shift = abs(parts.values[2] / parts.values[3] - tan_delta) / abs(tan_delta) if green else xp.zeros(real.shape)
    return tan_delta, loss * flux, wave_change * flux, shift, parts.resolved & xp.isfinite(tan_delta)


def scatter(
    system: System, field_G: Array = 0.0, energy_uK: Array = 1e-3, *, settings: Settings | None = None
) -> Scattering:
    """Scatter at every combination of field and energy.

    Args:
        system: A `Pair` or a `Model`. Arrays among its parameters add leading axes.
        field_G: A negative field is the reversed field.
        energy_uK: E / k_B above the entrance threshold.

    It works under jit, vmap and grad. Large sweeps are interpolated, except under jit and vmap, which hide the numbers
    that the error check needs.

    >>> out = scatter(qdt.Pair("Rb87:1,1", "Rb87:1,1"), field_G=[10.0, 1000.0])
    >>> out.scattering_length_bohr.real.round()
    array([100., 103.])
    """
    field, energy = read_fields(field_G), read_energies(system, energy_uK)
    batch = system._batch_shape()
    shape = batch + field.shape + energy.shape
    check_points(int(np.prod(shape)), MAX_POINTS_IN_MEMORY, "Split the sweep, or stream it with `jaxqdt scan -o`.")
    swept = {name: value for name, value in system.params.items() if np.ndim(value)}
    arrays, about = (_over_parameters if batch else _one_system)(system, field.ravel(), energy.ravel(), settings)
    *values, ok = (array.reshape(shape) for array in arrays)
    warn_of_failures(ok)
    structure = system._structure
    energy_uK = namespace(energy_uK).asarray(energy_uK, float)
    return Scattering(field, energy_uK, swept, *values, ok, about, structure.mass, structure.identical)  # type: ignore


def _one_system(system: System, field: Array, energy: Array, settings: Settings | None) -> tuple[list[Array], tuple]:
    solver = solver_for(system, field, energy, settings)
    reduce = partial(summarise, solver.structure, solver.green)
    hidden = is_staging() or any(known_value(leaf) is None for leaf in jax.tree.leaves((system, field, energy)))
    if hidden:
        channels = np.flatnonzero(~solver.channels.entrance)
    else:
        channels = exit_channels(solver, untraced(field), solver.energies[1])
        if solver.settings.fast:
            return sweep(solver, field, energy, channels, reduce), describe(solver)
    fields, energies = grid_points(field, energy)
    parts = evaluate(solver, fields, energies, channels)
    return list(reduce(parts._replace(resolved=parts.resolved & is_served(solver, fields, energies)))), describe(solver)


def _over_parameters(
    system: System, field: Array, energy: Array, settings: Settings | None
) -> tuple[list[Array], tuple]:
    batch = system._batch_shape()
    swept = {
        name: namespace(value).broadcast_to(value, batch).ravel()
        for name, value in system.params.items()
        if np.ndim(value)
    }
    about = []

    def one(values: dict[str, Array]) -> list[Array]:
        arrays, described = _one_system(system.replace(**values), field, energy, settings)
        about.append(described)
        return arrays

    shares_grid = dict(system._planning_values()) == system._structure.defaults
    count, points = int(np.prod(batch)), field.size * energy.size
    if any(known_value(value) is None for value in swept.values()) or (shares_grid and points <= _FEW_POINTS < count):
        return settle(jax.lax.map(one, swept, batch_size=max(1, _FEW_POINTS // points))), about[0]
    results = [one({name: value[i] for name, value in swept.items()}) for i in range(count)]
    return [namespace(arrays).stack(arrays) for arrays in zip(*results, strict=True)], about[0]
