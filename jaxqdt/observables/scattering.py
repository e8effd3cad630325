"""Scattering out of the entrance channel, on a grid of fields and energies."""

from typing import Any

import numpy as np

from jaxqdt._runtime.placement import beside, gathered
from jaxqdt.observables.plans import Plan
from jaxqdt.observables.requests import (
    check_system,
    describe,
    on_device,
    read_energies_uK,
    read_fields,
    read_for_plan,
    warn_of_failures,
)
from jaxqdt.observables.result import Result, static
from jaxqdt.observables.sweeps import sweep_plan, sweep_system
from jaxqdt.solver.propagation.tail import SMALLEST_K
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import AnyArray, fused, namespace
from jaxqdt.support.flagging import no_slope_at_zero
from jaxqdt.support.limits import MAX_POINTS_IN_MEMORY, check_points
from jaxqdt.support.refusals import refuse_threshold_slope, without_derivative
from jaxqdt.support.tracing import is_hidden
from jaxqdt.support.units import BOHR_IN_CM, MICROKELVIN, VELOCITY_IN_CM_S
from jaxqdt.sweeps.probabilities import Probabilities, transition_probability
from jaxqdt.systems.system import System


class Scattering(Result):
    """Arrays shaped (*parameters, *field, *energy). S is the entrance channel's diagonal element.

    Attributes:
        tan_delta: i (1 - S) / (1 + S), complex.
        loss_probability: The sum of |S_je|^2 over channels of another internal state.
        wave_change_probability: The same over other partial waves of the entrance state, which is elastic.
        absorption_probability: The chance of being absorbed, at short range or by decay.
        green_shift: The change that the Green's function made to tan_delta, relative to it.
        ok: False where the calculation failed. The numbers there are NaN.
    """

    field_G: AnyArray
    energy_uK: AnyArray
    parameters: dict[str, AnyArray]
    tan_delta: AnyArray
    loss_probability: AnyArray
    wave_change_probability: AnyArray
    absorption_probability: AnyArray
    green_shift: AnyArray
    ok: AnyArray
    _mass: AnyArray
    about: tuple[tuple[str, Any], ...] = static()
    _absorbs: bool = static()
    _identical: bool = static()

    @property
    def k_per_bohr(self) -> AnyArray:
        return _wavenumber(self.energy_uK, self._mass)

    @property
    def scattering_length_bohr(self) -> AnyArray:
        """-tan(delta) / k^(2l+1), in bohr^(2l+1). With loss its imaginary part is negative."""
        return _length(self.tan_delta, self.k_per_bohr, dict(self.about)["l"])

    @property
    def phase_shift(self) -> AnyArray:
        """delta, complex, with its real part between -pi/2 and pi/2."""
        return namespace(self.tan_delta).arctan(self.tan_delta)

    @property
    def T2(self) -> AnyArray:
        """|1 - S|^2."""
        return transition_probability(self.tan_delta)

    @property
    def sigma_el_cm2(self) -> AnyArray:
        return cross_section(self.T2 + self.wave_change_probability, self.k_per_bohr, self._identical)

    @property
    def sigma_inel_cm2(self) -> AnyArray:
        return cross_section(self.loss_probability, self.k_per_bohr, self._identical)

    @property
    def k_el_cm3_s(self) -> AnyArray:
        return self.sigma_el_cm2 * speed(self.k_per_bohr, self._mass)

    @property
    def k_inel_cm3_s(self) -> AnyArray:
        return self.sigma_inel_cm2 * speed(self.k_per_bohr, self._mass)

    @property
    def k_loss_cm3_s(self) -> AnyArray:
        """The rate of absorption. `k_inel_cm3_s` is that into other states."""
        sigma = cross_section(self.absorption_probability, self.k_per_bohr, self._identical)
        return sigma * speed(self.k_per_bohr, self._mass)

    def _coordinates(self) -> dict[str, np.ndarray]:
        axes = {"field_G": np.ravel(self.field_G), "energy_uK": np.ravel(self.energy_uK)}
        sets = [np.ravel(value) for value in np.broadcast_arrays(*self.parameters.values())]
        if len(sets) > 1:
            return {"parameter_set": np.arange(len(sets[0])), **axes}
        return dict(zip(self.parameters, sets, strict=True)) | axes

    def _values(self) -> dict[str, AnyArray]:
        length = self.scattering_length_bohr
        return {
            "a_re_bohr": length.real,
            "a_im_bohr": length.imag + 0.0,
            "tan_delta_re": self.tan_delta.real,
            "tan_delta_im": self.tan_delta.imag,
            **{name: getattr(self, name) for name in ("T2", "sigma_el_cm2", "k_inel_cm3_s", "green_shift", "ok")},
            **({"k_loss_cm3_s": self.k_loss_cm3_s} if self._absorbs else {}),
        }


@fused()
def _wavenumber(energy_uK: AnyArray, mass: AnyArray) -> AnyArray:
    xp = namespace(energy_uK, mass)
    return xp.sqrt(xp.maximum(2 * mass * MICROKELVIN * energy_uK, SMALLEST_K**2))


@fused(2)
def _length(tan_delta: AnyArray, k: AnyArray, l: int) -> AnyArray:
    return tan_delta * (-1 / k ** (2 * l + 1))


def cross_section(probability: AnyArray, k: AnyArray, identical: bool) -> AnyArray:
    """In cm^2, for one partial wave (l, m_l). Atoms that enter in the same state count twice."""
    return (1 + identical) * np.pi * BOHR_IN_CM**2 * probability / k**2


def speed(k: AnyArray, mass: AnyArray) -> AnyArray:
    return k / mass * VELOCITY_IN_CM_S


def scatter(
    system: System, field_G: AnyArray = 0.0, energy_uK: AnyArray = 1e-3, *, settings: Settings | None = None
) -> Scattering:
    """Scatter at every combination of field and energy.

    Args:
        system: A `Pair`, a `Model` or a plan. Arrays among its parameters add leading axes.
        field_G: A negative field is the reversed field.
        energy_uK: E / k_B above the entrance threshold.

    It works under jit, vmap and grad. Since jit and vmap hide the numbers that planning needs, a large sweep under them
    should be given a `plan`.

    >>> out = scatter(qdt.Pair("Rb87:1,1", "Rb87:1,1", potential="Rb2"), field_G=[10.0, 1000.0])
    >>> out.scattering_length_bohr.real.round()
    array([100., 103.])
    """
    check_system(system)
    if isinstance(system, Plan):
        system.check_settings(settings)
        field, energy = read_for_plan(field_G, "field_G"), read_for_plan(gathered(energy_uK), "energy_uK")
        refuse_threshold_slope(energy)
    else:
        field, energy = read_fields(field_G), read_energies_uK(system, energy_uK)
    shape = system.batch_shape + field.shape + energy.shape
    check_points(int(np.prod(shape)), MAX_POINTS_IN_MEMORY, "Split the sweep, or stream it with `jaxqdt scan -o`.")

    with beside(field_G, energy_uK, system):
        if isinstance(system, Plan):
            found, solver = sweep_plan(system, field.ravel(), energy.ravel())
        else:
            found, solver = sweep_system(gathered(system), field.ravel(), energy.ravel(), settings or Settings())
            warn_of_failures(found.ok)
        found = _without_false_slopes(found, solver.grid.green, system, field, energy.ravel())
        arrays, hamiltonian = found.shaped(shape), system.hamiltonian
        facts = system.mass, describe(solver), hamiltonian.is_lossy, hamiltonian.identical
        result = Scattering(field, energy, system.swept, *arrays, *facts)  # type: ignore
        return on_device(result) if isinstance(system, Plan) else result


def _without_false_slopes(
    found: Probabilities, has_green: bool, system: System, field: AnyArray, energy: AnyArray
) -> Probabilities:
    """No derivative exists in energy at threshold, and none is worked out for the Green's function's shift."""
    if is_hidden(energy):
        nothing = no_slope_at_zero(energy)
        found = Probabilities(*(part if part is found.ok else part + nothing for part in found))
    if has_green:
        found = found._replace(green_shift=without_derivative(found.green_shift, "green_shift", system, field, energy))
    return found
