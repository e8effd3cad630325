"""What a fit found, and how far it can be trusted."""

import dataclasses
import datetime
import os
import sys
import textwrap
from typing import Any

import numpy as np

from jaxqdt import __version__
from jaxqdt.errors import InputError
from jaxqdt.files.formats import Columns, table_text
from jaxqdt.files.narrow_tables import narrowing_to
from jaxqdt.fitting.cautions import warnings_and_notes
from jaxqdt.fitting.descent import Descent
from jaxqdt.fitting.held import Held, held_effects
from jaxqdt.fitting.linear import Linear
from jaxqdt.fitting.model_error import typical_gauss_per_radian
from jaxqdt.fitting.problem import Problem, State
from jaxqdt.potentials.error_budget import ErrorBudget
from jaxqdt.support.terminal import line_width

_NEGLIGIBLE = 0.3  # of an error bar
_MEASURED = {"binding": "energy_MHz", "shift": "energy_MHz", "width": "width_G", "length": "a_bohr"}  # or the field


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """Parameters are in atomic units. One that the data cannot determine has an infinite sigma.

    Attributes:
        sigma_total: The whole error of each value: its sigma, and what the parameters that were held could add.
        sigmas: The errors that the rows alone leave, if everything that was held is exact.
        covariance, correlation: Those of `sigmas`, in the order of `values`. They are not rescaled by chi2 / dof.
        covariance_total: That of `sigma_total`.
        held: The sigma that was assumed for each parameter whose error counts in `sigma_total`.
        from_held: For each value, the error that each held parameter adds, the largest first.
        residuals: Columns with one entry for each row of the data. Computed less measured, in the row's unit.
            `leave_one_out` is the miss of a fit to the other rows, and `left_out` marks the rows that were not fitted.
        potential: To pass to `Pair`. `resonances` then gives error bars. If a `Model` was fitted, the fitted model,
            which has error bars too.
        warnings: Whatever limits trust in the result.
        notes: How empty cells were read, and which cells had no effect.
        model_error_G, model_error_rad: As given, or as estimated from the scatter. One of them is zero.
        leave_one_out_rms_G: Over the poles and zero crossings that were fitted. NaN if none can be predicted.
        jacobian: d computed / d value, shaped (row, parameter).
    """

    values: dict[str, float]
    sigmas: dict[str, float]
    covariance: np.ndarray
    correlation: np.ndarray
    chi2: float
    dof: int
    converged: bool
    steps: int
    residuals: dict[str, np.ndarray]
    potential: Any
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()
    model_error_G: float = 0.0
    leave_one_out_rms_G: float = np.nan
    jacobian: np.ndarray | None = None
    sigma_total: dict[str, float] = dataclasses.field(default_factory=dict)
    covariance_total: np.ndarray | None = None
    held: dict[str, float] = dataclasses.field(default_factory=dict)
    from_held: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    model_error_rad: float = 0.0

    @property
    def largest_held(self) -> dict[str, str]:
        """For each value, the held parameter that adds most to its error. It is empty if none adds any."""
        return {name: next(iter(self.from_held.get(name, ())), "") for name in self.values}

    def save(self, path: "str | os.PathLike[str]") -> None:
        """Write the fitted potential as a file that `Pair` and every command read."""
        if not hasattr(self.potential, "save"):
            raise InputError("a Model is code, so it has no file. Store `values` and pass them to `replace`.")
        self.potential.save(path)

    def __repr__(self) -> str:
        names = list(self.values)
        parameters = {"parameter": np.array(names), "value": np.array([*self.values.values()])}
        parameters |= {"sigma_total": np.array([*(self.sigmas | self.sigma_total).values()])}
        parameters |= {"largest_held": np.array([*self.largest_held.values()])} if self.held else {}
        parameters |= {"sigma": np.array([*self.sigmas.values()])}
        parameters |= {f"corr({name})": column.round(4) for name, column in zip(names, self.correlation, strict=True)}
        rows = self.residuals | {"left_out": np.where(self.residuals["left_out"], "yes", "")}
        rows = {name: column for name, column in rows.items() if name != "source" and any(column.tolist())}
        rows |= {name: rows.pop(name) for name in ("origin", "provenance") if name in rows}  # long texts go last
        ending = "converged" if self.converged else "NOT CONVERGED"
        summary = [f"chi2 = {self.chi2:.4g} for {self.dof} degrees of freedom; {ending} after {self.steps} steps"]
        if self.model_error_G:
            summary.append(f"model error: {self.model_error_G:.3g} G")
        if self.model_error_rad:
            summary.append(f"model error: {self.model_error_rad:.3g} rad")
        if self.held:
            summary.append(
                "priors in sigma_total: " + ", ".join(f"{n} +- {sigma:.2g}" for n, sigma in self.held.items())
            )
        if np.isfinite(self.leave_one_out_rms_G):
            summary.append(f"leave-one-out miss of poles and zeros: {self.leave_one_out_rms_G:.3g} G rms")
        summary += [f"note: {note}" for note in self.notes]
        if width := line_width(sys.stdout):
            summary = [textwrap.fill(line, width, subsequent_indent="  ") for line in summary]
        return "\n\n".join([_table(parameters, width), "\n".join(summary), _table(rows, width)])


def _table(columns: Columns, width: int | None) -> str:
    narrowing = narrowing_to(width, columns)
    note = f"no room for {', '.join(narrowing.left_out)}: see --format json"
    return table_text(narrowing.applied(columns)) + f"\n{textwrap.fill(note, width or 1)}" * bool(narrowing.left_out)


def report(descent: Descent) -> Fit:
    problem, state, linear = descent.problem, descent.state, descent.linear
    assert state is not None
    names, value_slopes = problem.variables.names, problem.variables.value_slopes(state.x)
    sigmas, covariance, correlation = _errors(linear, value_slopes)
    system = problem.variables.system(state.shifts)
    table, jacobian = _residual_table(problem, state, linear)

    held = held_effects(problem, state, linear)
    from_priors = value_slopes[:, None] * held.coordinates
    covariance_total = covariance + from_priors @ from_priors.T

    messages, notes = warnings_and_notes(descent, state, table, held)
    if np.isinf(sigmas).any():
        free = ", ".join(np.array(names)[np.isinf(sigmas)])
        messages.insert(0, f"the data cannot determine {free}. Add data or a prior, or vary fewer parameters.")
    if descent.failure:
        messages.insert(0, f"the fit did not converge in {descent.steps} steps: {descent.failure}")

    predicted = table["leave_one_out"][np.isin(table["kind"], ("pole", "zero")) & ~table["left_out"]]
    predicted = predicted[np.isfinite(predicted)]
    result = Fit(
        values=dict(zip(names, problem.variables.values_at(state.x).tolist(), strict=True)),
        sigmas=dict(zip(names, sigmas.tolist(), strict=True)),
        covariance=covariance,
        correlation=correlation,
        chi2=linear.chi2,
        dof=linear.dof,
        converged=not descent.failure,
        steps=descent.steps,
        residuals=table,
        potential=system,
        warnings=tuple(messages),
        notes=tuple(notes),
        model_error_G=linear.model_error * (problem.model_error.unit == "G"),
        leave_one_out_rms_G=float(np.sqrt(np.mean(predicted**2))) if predicted.size else np.nan,
        jacobian=jacobian / value_slopes,
        sigma_total=dict(zip(names, np.sqrt(np.diag(covariance_total)).tolist(), strict=True)),
        covariance_total=covariance_total,
        held=held.sigmas,
        from_held={name: _by_cause(held, errors) for name, errors in zip(names, from_priors, strict=True)},
        model_error_rad=linear.model_error * (problem.model_error.unit == "rad"),
    )
    budget = None
    if np.isfinite(sigmas).all():
        steps = np.hstack([state.shift_slopes @ linear.whitening(), held.shifts])  # independent sigmas
        moves = steps.any(axis=1)
        moved = tuple(np.array(problem.variables.moved)[moves].tolist())
        budget = ErrorBudget(moved, steps[moves] @ steps[moves].T, model_error_G=result.model_error_G)
    hamiltonian = system.hamiltonian
    if problem.is_model:
        potential = system.of(dataclasses.replace(hamiltonian, error_budget=budget), system.params)
    else:
        record = _record(problem, result, budget) | _model_error_in_phase(problem, state, linear)
        potential = hamiltonian.potential.adjusted(*hamiltonian.atoms, system.params, record)
    return dataclasses.replace(result, potential=potential)


def _by_cause(held: Held, errors: np.ndarray) -> dict[str, float]:
    sizes = {cause: float(np.linalg.norm(errors[np.array(held.causes) == cause])) for cause in held.causes}
    return {cause: sizes[cause] for cause in sorted(sizes, key=lambda cause: -sizes[cause]) if sizes[cause]}


def _model_error_in_phase(problem: Problem, state: State, linear: Linear) -> dict[str, list[float]]:
    """What predictions carry. One in gauss is taken to be that of this fit's typical row."""
    sensitivities = problem.per_radian(state)
    if problem.model_error.unit == "rad":
        return {"model_error_rad": [linear.model_error] * sensitivities.shape[1]}
    fields = [entry for entry in problem.in_field(state) if linear.kept[entry]]
    if not (fields and linear.model_error):
        return {}
    return {"model_error_rad": (linear.model_error / typical_gauss_per_radian(sensitivities[fields])).tolist()}


def _errors(linear: Linear, value_slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sigmas, covariance and correlation of the values."""
    basis = linear.whitening()
    to_values = value_slopes[:, None] * basis
    covariance = to_values @ to_values.T
    sigmas = np.sqrt(np.diag(covariance))
    # A free direction, moved by its whole scale, must stay inside a variable's error bar for that bar to mean anything.
    freedom = linear.scales * np.linalg.norm(linear.free_directions, axis=1)
    undetermined = freedom > _NEGLIGIBLE * np.linalg.norm(basis, axis=1)
    known = np.outer(~undetermined, ~undetermined)
    correlation = np.divide(covariance, np.outer(sigmas, sigmas), out=np.full(known.shape, np.nan), where=known)
    sigmas[undetermined] = np.inf
    covariance = np.where(known, covariance, np.where(np.eye(len(sigmas)), np.diag(sigmas**2), np.nan))
    return sigmas, covariance, correlation


def _residual_table(problem: Problem, state: State, linear: Linear) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns of `Fit.residuals`, and the derivatives of the computed values in the coordinates."""
    rows = problem.rows
    quantities = [_MEASURED.get(row.kind, "field_G") for row in rows]
    measured = np.array([getattr(row, name) for row, name in zip(rows, quantities, strict=True)], float)
    unit = np.array([name.rpartition("_")[2] for name in quantities])
    # From a row's line to its own unit, to first order in the miss.
    units = 1 / np.where(unit[state.rows] == "MHz", problem.sensitivities(state)[:, 1], 1.0)

    def by_row(along_line: np.ndarray) -> np.ndarray:
        column = np.full((len(rows), *along_line.shape[1:]), np.nan)
        column[state.rows] = (along_line[: len(units)].T * units).T
        return column

    def column(name: str) -> np.ndarray:
        return np.array([getattr(row, name) for row in rows])

    residual, sigma = by_row(linear.misses), np.abs(by_row(linear.sigmas))
    pull = residual / sigma
    for number in np.flatnonzero(column("kind") == "length").tolist():  # its miss is that of a phase
        residual[number] = problem.length_of(state, number) - measured[number]
    left_out = np.ones(len(rows), bool)
    left_out[state.rows] = ~linear.kept[: len(units)]
    return {
        **{name: column(name) for name in ("state_a", "state_b", "kind", "field_G")},
        "measured": measured,
        "computed": measured + residual,
        "residual": residual,
        "sigma": sigma,
        "unit": unit,
        "pull": pull,
        **{name: column(name) for name in ("origin", "source", "provenance")},
        "leave_one_out": by_row(linear.leave_one_out()[0]),
        "left_out": left_out,
    }, by_row(linear.slopes)


def _record(problem: Problem, result: Fit, budget: ErrorBudget | None) -> dict[str, Any]:
    """The [fit] table of the potential's file."""
    start = problem.variables.given.hamiltonian.potential
    data = [{key: value for key, value in vars(row).items() if value not in (None, "")} for row in problem.rows]
    for row, is_left_out in zip(data, result.residuals["left_out"], strict=True):
        if is_left_out:
            row["left_out"] = True
    # An earlier fit's warnings still hold for the parameters that this one did not touch.
    earlier = start.document.get("fit", {})
    is_replaced = set(earlier.get("parameters", ())) <= set(result.values)
    inherited = [] if is_replaced else [f"in an earlier fit, {text}" for text in earlier.get("warnings", [])]
    record = {
        "made_by": f"jaxqdt {__version__}",
        "date": datetime.date.today().isoformat(),
        "started_from": start.name,
        "chi2": result.chi2,
        "dof": result.dof,
        "converged": result.converged,
        "model_error_G": result.model_error_G,
        "warnings": [*result.warnings, *inherited],
        "notes": list(result.notes),
        "priors": {name: list(map(float, prior)) for name, prior in problem.priors.items()},
        "held": result.held,
        "parameters": parameter_records(result),
        "data": data,
    }
    if np.isfinite(result.leave_one_out_rms_G):
        record["leave_one_out_rms_G"] = result.leave_one_out_rms_G
    if budget:
        record |= {"covariance_of": list(budget.names), "covariance": budget.covariance.tolist()}
    return record


def parameter_records(result: Fit) -> dict[str, dict[str, Any]]:
    return {
        name: {
            "value": value,
            "sigma": result.sigmas[name],
            "sigma_total": result.sigma_total[name],
            "largest_held": result.largest_held[name],
        }
        for name, value in result.values.items()
    }
