"""The ways into a sweep: from a plan, or from a system, which is planned for whatever numbers can be seen."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxqdt._runtime.placement import gathered
from jaxqdt.observables.plans import Plan
from jaxqdt.observables.requests import LEAST_ENERGY_UK, extent, grid_points, solver_at
from jaxqdt.solver.energy_bands import energy_bands, joined
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.solver.tabulation import tabulated
from jaxqdt.support.arrays import AnyArray, fused, namespace, overwrite
from jaxqdt.support.progress import counted, stage
from jaxqdt.support.tracing import at_once, is_hidden, is_staging, is_traced, known_value, plain, settle
from jaxqdt.support.units import MICROKELVIN
from jaxqdt.sweeps.probabilities import Probabilities
from jaxqdt.sweeps.reading import CONVERGED, read
from jaxqdt.sweeps.reflection_solver import with_reflection_table
from jaxqdt.sweeps.sweep import Sweep, propagated
from jaxqdt.systems.system import System

_NODES_A_POINT = 8  # of an interpolant, whose short range is shared, cost as much as propagating one point
_MANY_FIELDS = 5000  # hidden ones, for which it pays to plan the whole range that the settings allow
_FIELDS_FOR_REFLECTION = 40  # fewer do not repay the nodes of a reflection matrix
_SLACK = 1 - 1e-12  # lets an energy on a lower limit pass in spite of rounding
_MANY_SETS = 32  # of parameters, for which it pays to compile one program


def sweep_plan(plan: Plan, field: AnyArray, energy_uK: AnyArray) -> tuple[Probabilities, Solver]:
    """Arrays shaped (*parameters, field, energy), and the solver that describes them."""
    known, main = known_value(energy_uK), plan.sweep(False, (is_traced(field), is_traced(energy_uK)))
    if plan.batch_shape and known is not None and not is_traced(energy_uK):
        found = plan.over_sets(("sweep", known.tobytes()), lambda one, field: sweep_plan(one, field, known)[0], field)
        return found, main.solver
    if plan.batch_shape:
        return plan.over_sets("sweep", lambda *given: sweep_plan(*given)[0], field, energy_uK), main.solver

    energy = _in_hartree(energy_uK)
    has_threshold = plan.energies[0] > 0 and plan.hamiltonian.l[plan.entrance] == 0
    # Other parameters need the interpolant filled anew, which a few points do not repay.
    is_too_few = not plan.is_as_planned and _NODES_A_POINT * field.size * energy.size < main.nodes
    if is_too_few or not plan.settings.fast:
        is_planned = (energy >= plan.energies[0] * _SLACK) | ((energy == 0) & has_threshold)
        solver = solver_for(plan.planned, plan.settings, plan.fields, (0.0, plan.energies[1]))
        return _every_point(
            solver.with_system(plan.system), *gathered(settle((field, energy, is_planned)))
        ), main.solver

    def read_interpolant(at_threshold: bool) -> Probabilities:
        interpolated = plan.sweep(at_threshold, (is_traced(field), is_traced(energy_uK) and not at_threshold))
        return read(plan.series(interpolated), field, energy, plan.settings.accuracy, strict=False)

    if not has_threshold or (known is not None and known.all()):
        return read_interpolant(False), main.solver
    if known is not None and not known.any():
        return read_interpolant(True), main.solver
    return _where_zero(energy, read_interpolant(True), read_interpolant(False)), main.solver


@fused()
def _in_hartree(energy_uK: AnyArray) -> AnyArray:
    return energy_uK * MICROKELVIN


@fused()
def _where_zero(energy: AnyArray, at_threshold: Probabilities, above: Probabilities) -> Probabilities:
    return Probabilities(
        *(namespace(above).where(energy == 0, *pair) for pair in zip(at_threshold, above, strict=True))
    )


def _every_point(solver: Solver, field: AnyArray, energy: AnyArray, is_allowed: AnyArray = True) -> Probabilities:
    """Propagate each point, on a domain that was made without seeing them."""
    fields, energies = grid_points(field, energy)
    found = propagated(solver, fields, energies, np.flatnonzero(~solver.channels.entrance))
    is_s_wave = solver.hamiltonian.l[solver.hamiltonian.entrance] == 0
    is_allowed &= (energy >= LEAST_ENERGY_UK * MICROKELVIN * _SLACK) | is_s_wave
    ok = (found.ok & solver.serves(fields, energies)).reshape(len(field), len(energy)) & is_allowed
    return found.shaped(ok.shape).served(ok)


def sweep_system(
    system: System, field: AnyArray, energy_uK: AnyArray, settings: Settings
) -> tuple[Probabilities, Solver]:
    if system.batch_shape:
        return _over_sets(system, field, energy_uK, settings)
    energy = energy_uK * MICROKELVIN
    if is_hidden(system, field, energy):
        if planned := _plan_for_hidden_fields(system, field, energy, settings):
            return sweep_plan(planned, field, energy_uK)
        solver = solver_at(system, field, energy, settings)
        return _every_point(solver, field, energy), solver
    if is_staging() and not is_traced(system, field, energy):
        return at_once(sweep_system, system, field, energy_uK, settings)

    known_field, known_energy = plain((field, energy))
    if len(bands := energy_bands(plain(system), settings, extent(field, (0, 0)), known_energy)) > 1:
        parts, solvers = zip(*(sweep_system(system, field, energy_uK[band], settings) for band in bands), strict=True)
        return joined(list(parts), bands), solvers[0]
    planner = solver_for(plain(system), settings, extent(field, (0, 0)), extent(energy, (0, 0)))
    planner = tabulated(planner, field.size * energy.size / 2, (is_traced(field), is_traced(energy)))
    is_differentiated = is_traced(system, field, energy)
    if field.size >= _FIELDS_FOR_REFLECTION and not is_differentiated:
        planner = with_reflection_table(planner, "sweep")
    solver = planner.with_system(system) if is_differentiated else planner
    fields = known_field, field if is_traced(field) else known_field
    energies = known_energy, energy if is_traced(energy) else known_energy
    return Sweep(planner, solver, fields, energies).run(), planner


def _plan_for_hidden_fields(system: System, field: AnyArray, energy: AnyArray, settings: Settings) -> Plan | None:
    """A plan for every field that the settings allow, if it pays and leaves no gap."""
    if field.size < _MANY_FIELDS or energy.size > 1 or is_traced(system, energy) or not settings.fast:
        return None
    fields = -settings.max_field_G, settings.max_field_G
    values = tuple((name, float(value)) for name, value in system.params.items())
    plan = _plan_for(system.of, system.hamiltonian, values, settings, fields, extent(energy, (0, 0)))
    error = np.asarray(plan.sweep().series.relative_error)
    return plan if (error <= CONVERGED * settings.accuracy).all() else None


@lru_cache(maxsize=16)
def _plan_for(
    build: Any, hamiltonian: object, values: tuple, settings: Settings, fields: Range, energies: Range
) -> Plan:
    """Kept, so that a repeated call finds its interpolants and its compiled programs."""
    return Plan(build(hamiltonian, {name: np.float64(value) for name, value in values}), settings, fields, energies)


def _over_sets(
    system: System, field: AnyArray, energy_uK: AnyArray, settings: Settings
) -> tuple[Probabilities, Solver]:
    """Many sets of parameters are one batch on a plan for their middle. Those that it cannot serve are taken singly."""
    shape = system.batch_shape
    sets = {name: namespace(system).broadcast_to(value, shape).ravel() for name, value in system.swept.items()}
    count, solvers = int(np.prod(shape)), []

    def numbered(i: int) -> dict[str, AnyArray]:
        return {name: values[i] for name, values in sets.items()}

    def one(values: dict[str, AnyArray]) -> Probabilities:
        found, solver = sweep_system(system.with_params(system.params | values), field, energy_uK, settings)
        solvers.append(solver)
        return found

    if is_hidden(system, field, energy_uK) or is_staging():
        return jax.lax.map(one, sets, batch_size=max(1, _MANY_SETS // (field.size * energy_uK.size))), solvers[0]
    if count <= _MANY_SETS or is_traced(system, field, energy_uK):
        singly = [one(numbered(i)) for i in counted(range(count), "parameter sets", count)]
        return Probabilities(*map(namespace(singly).stack, zip(*singly, strict=True))), solvers[0]

    middle = tuple((name, float(np.median(value))) for name, value in system.params.items())
    ranges = extent(field, (0, 0)), extent(energy_uK * MICROKELVIN, (0, 0))
    planned = _plan_for(system.of, system.hamiltonian, middle, settings, *ranges).with_params(system.params | sets)
    with stage("parameter sets, as one batch"):
        batch, solver = sweep_plan(planned, field, energy_uK)
        found = Probabilities(*map(np.array, batch))
    for i in np.flatnonzero(~found.ok.all(axis=(1, 2))):
        single = one(numbered(int(i)))
        found = Probabilities(*(overwrite(whole, i, part) for whole, part in zip(found, single, strict=True)))
    return found, solver
