"""The poles of the scattering length along any parameter, at one field and energy."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.observables.line_shapes import as_found, line_shapes
from jaxqdt.observables.plans import Plan
from jaxqdt.observables.requests import describe, read_fields, searchable
from jaxqdt.observables.result import Result, static
from jaxqdt.roots.following import Followed, follow_poles, room_along_parameter
from jaxqdt.roots.found import FoundPoles
from jaxqdt.roots.resonance_search import Outcome, find_parameter_poles, warn_of_broad
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.flagging import blanked
from jaxqdt.support.inputs import as_known, as_real
from jaxqdt.support.tracing import at_once, is_hidden, is_traced, plain
from jaxqdt.systems.system import System

_UNIT = re.compile(r"(_(?:[kMG]?Hz|m?G|[num]?K|bohr|D|muB|deg|rad|u|au|hartree)(?:_per_[A-Za-z]+)?)$")


class ParameterResonances(Result):
    """One entry for each pole along a parameter x. An entry that has no meaning, or that has not converged, is NaN.

    Near a pole a = a_bg - strength / (x - x0 + i gamma / 2). The attributes are those of `Resonances`, in the
    parameter's own unit. The columns carry its name and unit, and are attributes too: along "detuning_MHz" they are
    detuning_MHz, width_MHz, a_bg_bohr, strength_bohr_MHz, zero_MHz, gamma_inel_MHz and so on.

    Attributes:
        position: x0.
        zero: Where Re a crosses zero, if that is within the range that was searched.
        ok: False for a plan's pole that could not be followed to other parameters.
    """

    position: AnyArray
    width: AnyArray
    a_bg_bohr: AnyArray
    strength_bohr: AnyArray
    zero: AnyArray
    gamma_inel: AnyArray
    a_res_bohr: AnyArray
    width_ok: AnyArray
    a_common_bohr: AnyArray
    width_common: AnyArray
    ok: AnyArray
    parameter: str = static()
    about: tuple[tuple[str, Any], ...] = static()
    _hidden = ("ok", "parameter")

    def __len__(self) -> int:
        return np.shape(self.position)[-1]

    def _values(self) -> dict[str, AnyArray]:
        unit = found[1] if (found := _UNIT.search(self.parameter)) else ""
        names = {name: name + unit for name in ("width", "strength_bohr", "zero", "gamma_inel", "width_common")}
        values = {names.get(name, name): value for name, value in Result._values(self).items()}
        # A parameter may itself be called width_MHz.
        return {"position" + unit if self.parameter in values else self.parameter: values.pop("position"), **values}


class Along(NamedTuple):
    name: str
    bounds: Range


def read_along(system: System, along: Any) -> Along:
    if not (isinstance(along, Mapping) and len(along) == 1):
        raise InputError(f'along is {along!r}. Give one parameter and its range, such as {{"C6": (4600, 4800)}}.')
    ((name, ends),) = along.items()
    bounds = as_known(as_real(ends, f"the range of {name}"), f"the range of {name}")
    if bounds.shape != (2,) or not bounds[0] < bounds[1]:
        raise InputError(f"the range of {name} is {ends!r}. Give (low, high) with low < high.")
    return Along(name, (float(bounds[0]), float(bounds[1])))


def parameter_resonances(
    system: System, along: Along, field_G: AnyArray, energy: AnyArray, settings: Settings | None
) -> ParameterResonances:
    """The energy is in hartree."""
    if field_G is None:
        field_G = system.field_G[0] if isinstance(system, Plan) and not np.ptp(system.field_G) else 0.0
    field = read_fields(field_G)
    if field.ndim:
        raise InputError(f"field_G is {field_G!r}, but the search runs along {along.name}. Give one field.")
    if isinstance(system, Plan):
        return _of_plan(system, along, field, energy)
    if is_hidden(field, energy):
        raise InputError("field_G and energy_uK decide the size of the result, so they cannot be traced. Use a plan.")
    if system.batch_shape:
        raise InputError("arrays of parameter values need a plan. Give one value for each parameter, or make a plan.")
    held = float(plain(field)), float(plain(energy))
    outcome = at_once(find_parameter_poles, searchable(system), settings or Settings(), *along, *held)
    warn_of_broad(outcome)
    followed = None
    if (found := outcome.found) and is_traced(system, field, energy):
        followed = _followed(found, at_once(room_along_parameter, found, None), system, field, energy)
    return _table(system, along, outcome, followed)


def _of_plan(plan: Plan, along: Along, field: AnyArray, energy: AnyArray) -> ParameterResonances:
    """A hidden field or energy is searched at the plan's lowest."""
    ranges = plan.fields, (0.0, plan.energies[1])
    held = tuple(
        planned[0] if is_hidden(value) else float(plain(value))
        for value, planned in ((field, plan.fields), (energy, plan.energies))
    )
    if not plan.fields[0] <= held[0] <= plan.fields[1]:
        raise InputError(f"the field {held[0]:g} G is outside the plan's {plan.fields} G. Give field_G, or plan more.")
    key = ("resonances", along, held)
    if plan.batch_shape and is_traced(field, energy):
        return plan.over_sets(("resonances", along), lambda one, *at: _of_plan(one, along, *at), field, energy)
    if plan.batch_shape:
        return plan.over_sets(key, lambda one: _of_plan(one, along, field, energy))

    outcome = plan.kept(key, lambda: at_once(find_parameter_poles, plan.planned, plan.settings, *along, *held))
    warn_of_broad(outcome)
    if not (found := outcome.found) or (plan.is_as_planned and not is_traced(field, energy)):
        return _table(plan.planned, along, outcome, None)
    room = plan.kept((*key, "room"), lambda: at_once(room_along_parameter, found, ranges))
    followed = _followed(found, room, plan.system, field, energy)
    is_planned = (field >= ranges[0][0]) & (field <= ranges[0][1]) & (energy <= ranges[1][1] * (1 + 1e-12))
    return _table(plan.planned, along, outcome, followed._replace(ok=followed.ok & is_planned))


def _followed(found: FoundPoles, room: Any, system: System, field: AnyArray, energy: AnyArray) -> Followed:
    return follow_poles(found, room, system, (field, energy + min(found.energy, 0.0)))


def _table(system: System, along: Along, outcome: Outcome, followed: Followed | None) -> ParameterResonances:
    about = dict(describe(outcome.control.solver)) | {"system": repr(system), "field_G": outcome.control.held[0]}
    described = along.name, tuple(about.items())
    if (found := outcome.found) is None:
        empty = np.zeros(0)
        return ParameterResonances(*[empty] * 7, empty > 0, empty, empty, empty > 0, *described)  # type: ignore
    followed = followed or as_found(found)
    shapes, ok = line_shapes(found, followed), followed.ok
    columns = (column if column is shapes.width_ok else blanked(column, ok) for column in shapes)
    return ParameterResonances(blanked(followed.poles.position.real, ok), *columns, ok, *described)  # type: ignore
