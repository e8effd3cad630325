"""Rate coefficients averaged over a Maxwell-Boltzmann distribution of collision energies."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from jaxqdt.errors import AccuracyWarning, InputError
from jaxqdt.interpolation.axis import Axis
from jaxqdt.observables.plans import Interpolated, Plan
from jaxqdt.observables.requests import check_system, describe, extent, on_device, read_fields, searchable
from jaxqdt.observables.result import Result, static
from jaxqdt.observables.scattering import cross_section, speed
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.solver.tabulation import MOST_PROPAGATIONS, tabulated
from jaxqdt.support.arrays import AnyArray, constant, namespace
from jaxqdt.support.flagging import blanked
from jaxqdt.support.inputs import as_real, as_whole
from jaxqdt.support.limits import MAX_ENERGY_UK, check_points, check_size
from jaxqdt.support.progress import counted
from jaxqdt.support.tracing import at_once, is_hidden, is_traced, known_value, plain
from jaxqdt.support.units import MICROKELVIN
from jaxqdt.sweeps.interpolant import fill
from jaxqdt.sweeps.refinement import Span
from jaxqdt.sweeps.thermal_average import averages
from jaxqdt.sweeps.thermal_range import COLDEST, HIGHEST, THERMAL_ERROR, thermal_energies, thermal_interpolants
from jaxqdt.systems.system import System

_ALLOWED_ERROR = 1e-3


class ThermalRates(Result):
    """<sigma v> shaped (*field, *temperature). `ok` is False where the average is uncertain by more than 0.1 %.

    `k_inel_cm3_s` is the rate into other states, and `k_loss_cm3_s` that of absorption.
    """

    field_G: AnyArray
    temperature_uK: AnyArray
    k_el_cm3_s: AnyArray
    k_inel_cm3_s: AnyArray
    ok: AnyArray
    k_loss_cm3_s: AnyArray
    about: tuple[tuple[str, Any], ...] = static()
    _absorbs: bool = static()

    def _values(self) -> dict[str, AnyArray]:
        names = ["k_el_cm3_s", "k_inel_cm3_s", "ok"] + ["k_loss_cm3_s"] * self._absorbs
        return {name: getattr(self, name) for name in names}

    def _coordinates(self) -> dict[str, np.ndarray]:
        return {"field_G": np.ravel(self.field_G), "temperature_uK": np.ravel(self.temperature_uK)}


def thermal_rates(
    system: System,
    field_G: AnyArray,
    temperature_uK: AnyArray,
    *,
    sum_ml: bool = False,
    sum_to_l: int | None = None,
    settings: Settings | None = None,
) -> ThermalRates:
    """Elastic and loss rate coefficients at every combination of field and temperature.

    Args:
        sum_ml: Sum over the m_l of the entrance's partial wave.
        sum_to_l: Sum over every allowed partial wave up to this one, and over their m_l.

    For jit and vmap give a `plan`. It serves the temperatures that lie within its range of energies.
    """
    check_system(system)
    field = read_fields(field_G)
    temperature = as_real(
        temperature_uK, "temperature_uK", least=COLDEST / MICROKELVIN * (1 - 1e-12), most=MAX_ENERGY_UK / HIGHEST
    )
    check_points(field.size * temperature.size, 1_000_000)
    if not temperature.size:
        raise InputError("temperature_uK is empty. Give at least one temperature.")
    if isinstance(system, Plan):
        system.check_settings(settings)
    elif is_hidden(field, temperature):
        raise InputError("the fields and temperatures decide the grid, so they cannot be traced. Use `jaxqdt.plan`.")

    totals: AnyArray = 0.0
    waves = _waves(system, sum_ml, sum_to_l)
    for wave, multiplicity in counted(waves, "partial wave", len(waves)):
        arguments = field.ravel(), temperature.ravel() * MICROKELVIN
        found, solver = _of_plan(wave, *arguments) if isinstance(wave, Plan) else _of_system(wave, *arguments, settings)
        totals = totals + multiplicity * found
    hamiltonian, shape = system.hamiltonian, system.batch_shape + field.shape + temperature.shape
    k_ratio = (system.mass / hamiltonian.mass) ** 0.5  # the averages take k from the mass that was planned for
    totals = totals * cross_section(1.0, k_ratio, hamiltonian.identical) * speed(k_ratio, system.mass)
    elastic, inelastic, absorbed, error = (totals[..., i, :].reshape(shape) for i in range(4))
    ok = constant(error) <= _ALLOWED_ERROR * constant(elastic + inelastic + absorbed)

    about = dict(describe(solver)) | {"system": repr(system), "sum_ml": int(sum_ml), "sum_to_l": str(sum_to_l)}
    facts = tuple(about.items()), hamiltonian.is_lossy
    if isinstance(system, Plan):
        elastic, inelastic, absorbed = (blanked(rate, ok) for rate in (elastic, inelastic, absorbed))
        return on_device(ThermalRates(field, temperature, elastic, inelastic, ok, absorbed, *facts))
    if not (known := known_value(ok)).all():  # type: ignore[union-attr]
        warnings.warn(
            f"{np.count_nonzero(known == 0)} thermal averages have not converged: see ok.",
            AccuracyWarning,
            stacklevel=2,
        )
    return ThermalRates(field, temperature, elastic, inelastic, ok, absorbed, *facts)


def _waves(system: System, sum_ml: bool, sum_to_l: int | None) -> list[tuple[System, int]]:
    """Each entrance wave to calculate, and how many it stands for. The m_l may all be alike."""
    if sum_to_l is None and not sum_ml:
        return [(system, 1)]
    hamiltonian = system.hamiltonian
    if sum_to_l is not None:
        check_size(0, as_whole(sum_to_l, "sum_to_l"))
    waves = []
    for l in [int(hamiltonian.l[system.entrance])] if sum_to_l is None else range(sum_to_l + 1):
        for ml in range(-l, l + 1) if hamiltonian.splits_projections else [0]:
            if (wave := system.with_wave(l, ml)) is not None:
                waves.append((wave, 1 if hamiltonian.splits_projections else 2 * l + 1))
    if not waves:
        raise InputError(f"no partial wave up to {sum_to_l} is allowed for these atoms. Raise the limit of the sum.")
    return waves


def _of_plan(plan: Plan, field: AnyArray, temperature: AnyArray) -> tuple[AnyArray, Solver]:
    """Shaped (*parameters, field, 4, temperature), and the solver that describes them."""
    energies, slopes = thermal_energies(plan.planned, plan.energies), (plan.fields[0] == plan.fields[1], False)
    spans = Span(*plan.fields, None, True), Span(*energies)
    solver = partial(plan.solver, energies, slopes, temperature=plan.energies[0])
    interpolated = plan.kept("thermal", lambda: Interpolated.of(solver(), *spans, THERMAL_ERROR))
    if plan.batch_shape:
        return plan.over_sets("thermal", lambda *given: _of_plan(*given)[0], field, temperature), interpolated.solver
    low, high = plan.energies
    is_planned = Axis(max(low, COLDEST), high, 0).holds(temperature)
    xp = namespace(temperature)
    found = averages(plan.series(interpolated), field, xp.where(is_planned, temperature, max(high, COLDEST)))
    return found * xp.where(is_planned, 1.0, np.nan), interpolated.solver


def _of_system(
    system: System, field: AnyArray, temperature: AnyArray, settings: Settings | None
) -> tuple[AnyArray, Solver]:
    temperatures = extent(temperature, (0, 0))
    ranges = extent(field, (0, 0)), thermal_energies(system, temperatures)
    planner = solver_for(searchable(system), settings or Settings(), *ranges, temperature=temperatures[0])
    planner = at_once(tabulated, planner, MOST_PROPAGATIONS, (is_traced(field), False))
    solver = planner.with_system(system) if is_traced(system) else planner
    rows, parts = [], []
    interpolants = thermal_interpolants(planner, plain(field), is_traced(field))
    for served, interpolant, values in at_once(lambda: list(interpolants)):
        rows.append(served)
        parts.append(
            averages(fill(solver, interpolant, values if solver is planner else None), field[served], temperature)
        )
    return namespace(parts).concatenate(parts)[np.argsort(np.concatenate(rows))], planner
