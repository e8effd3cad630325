"""What a fit found, and how far it can be trusted."""

import dataclasses
import datetime
import os
from typing import Any

import numpy as np
from scipy.special import chdtrc

from jaxqdt import __version__
from jaxqdt.errors import InputError
from jaxqdt.files.formats import table_text
from jaxqdt.fitting.problem import Problem, State
from jaxqdt.support.units import MHZ

_OUTLIER = 5.0  # standard deviations


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """Parameters are in atomic units. One that the data cannot determine has an infinite sigma.

    Attributes:
        covariance, correlation: In the order of `values`. They are not rescaled by chi2 / dof.
        residuals: Columns with one entry for each row of the data. Computed less measured, in the row's unit.
        potential: To pass to `Pair`. `resonances` then gives error bars. If a `Model` was fitted, the fitted model.
        warnings: Whatever limits trust in the result.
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

    def save(self, path: "str | os.PathLike[str]") -> None:
        """Write the fitted potential as a file that `Pair` and every command read."""
        if not hasattr(self.potential, "save"):
            raise InputError("a Model is code, so it has no file. Store `values` and pass them to `replace`.")
        self.potential.save(path)

    def __repr__(self) -> str:
        names = list(self.values)
        parameters = {"parameter": np.array(names), "value": np.array([*self.values.values()])}
        parameters |= {"sigma": np.array([*self.sigmas.values()])}
        parameters |= {f"corr({name})": column.round(4) for name, column in zip(names, self.correlation, strict=True)}
        rows = {name: column for name, column in self.residuals.items() if name != "source" and any(column.tolist())}
        ending = "converged" if self.converged else "NOT CONVERGED"
        summary = f"chi2 = {self.chi2:.4g} for {self.dof} degrees of freedom; {ending} after {self.steps} steps"
        return "\n\n".join([table_text(parameters), summary, table_text(rows)])


def _directions(jacobian: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Singular values and directions in units of the scales. Below one, a direction is not determined."""
    _, singular, directions = np.linalg.svd(jacobian * scales)
    return np.pad(singular, (0, len(scales) - len(singular))), directions.T


def whitening(jacobian: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Columns that are steps of one standard deviation, along the directions that the data determine."""
    singular, directions = _directions(jacobian, scales)
    determined = singular > max(1.0, 1e-10 * singular[0])
    return scales[:, None] * directions[:, determined] / singular[determined]


def report(
    problem: Problem, state: State, jacobian: np.ndarray, raw_slopes: np.ndarray, converged: bool, steps: int
) -> Fit:
    variables = problem.variables
    basis = whitening(jacobian, variables.scales)
    to_values = variables.value_slopes(state.x)[:, None] * basis
    covariance = to_values @ to_values.T
    sigmas = np.sqrt(np.diag(covariance))
    # A free direction, moved by its whole scale, must stay inside a variable's error bar for that bar to mean anything.
    free = _directions(jacobian, variables.scales)[1][:, basis.shape[1] :]
    undetermined = variables.scales * np.linalg.norm(free, axis=1) > 0.3 * np.linalg.norm(basis, axis=1)
    known = np.outer(~undetermined, ~undetermined)
    correlation = np.divide(covariance, np.outer(sigmas, sigmas), out=np.full(known.shape, np.nan), where=known)
    sigmas[undetermined] = np.inf
    covariance = np.where(known, covariance, np.diag(sigmas**2) + np.where(np.eye(len(sigmas)), 0, np.nan))

    pulls = problem.residuals(state, state.x, state.positions)
    chi2, dof, table = float(pulls @ pulls), len(pulls) - basis.shape[1], _residual_table(problem, state, pulls)
    values = dict(zip(variables.names, variables.values_at(state.x).tolist(), strict=True))
    messages = _doubts(problem, table, chi2, dof)
    if undetermined.any():
        names = ", ".join(np.array(variables.names)[undetermined])
        messages.insert(0, f"the data cannot determine {names}. Add data or a prior, or vary fewer parameters.")
    if not converged:
        messages.insert(0, f"the fit did not converge in {steps} steps. Check the rows, or start closer.")

    potential: Any = state.system
    if not problem.is_model:
        structure = potential._structure
        record = {
            "made_by": f"jaxqdt {__version__}",
            "date": datetime.date.today().isoformat(),
            "started_from": structure.potential.name,
            "chi2": chi2,
            "dof": dof,
            "converged": converged,
            "model_error_G": problem.model_error,
            "warnings": messages,
            "priors": {name: list(prior) for name, prior in problem.priors.items()},
            "parameters": {
                name: {"value": values[name], "sigma": sigma}
                for name, sigma in zip(values, sigmas.tolist(), strict=True)
            },
            "data": [
                {key: value for key, value in vars(row).items() if value not in (None, "")} for row in problem.rows
            ],
        }
        if not undetermined.any():
            record |= {
                "covariance_of": list(variables.raw_names),
                "covariance": ((raw_slopes @ basis) @ (raw_slopes @ basis).T).tolist(),
            }
        a, b = structure.channels[0][:2]
        potential = structure.potential.adjusted(a.atom, b.atom, potential.params, record)
    named_sigmas = dict(zip(values, sigmas.tolist(), strict=True))
    return Fit(
        values, named_sigmas, covariance, correlation, chi2, dof, converged, steps, table, potential, tuple(messages)
    )


def _residual_table(problem: Problem, state: State, pulls: np.ndarray) -> dict[str, np.ndarray]:
    rows = problem.rows
    measured = np.array([row.energy_MHz if row.kind == "binding" else row.field_G for row in rows], float)
    pull, sigma = np.full((2, len(rows)), np.nan)
    for tie, its_pull, its_sigma in zip(state.flat, pulls, problem.sigmas(state), strict=False):
        row, per_unit = rows[tie.row], 1.0
        if row.kind == "binding":  # to first order in the miss
            per_unit = 2 * measured[tie.row] / tie.measured if tie.in_kappa else -tie.slope / MHZ
        pull[tie.row], sigma[tie.row] = its_pull * np.sign(per_unit), its_sigma * abs(per_unit)

    def column(name: str) -> np.ndarray:
        return np.array([getattr(row, name) for row in rows])

    return {
        **{name: column(name) for name in ("state_a", "state_b", "kind", "field_G")},
        "measured": measured,
        "computed": measured + pull * sigma,
        "residual": pull * sigma,
        "sigma": sigma,
        "unit": np.where(column("kind") == "binding", "MHz", "G"),
        "pull": pull,
        **{name: column(name) for name in ("origin", "source", "provenance")},
    }


def _doubts(problem: Problem, table: dict[str, np.ndarray], chi2: float, dof: int) -> list[str]:
    messages = []
    for row, pull in zip(problem.rows, table["pull"], strict=True):
        if np.isnan(pull):
            messages.append(
                f"{row.origin or 'a row'}: there is no resonance, zero or level near {row.field_G:g} G (searched "
                f"{problem.window:g} G either side), so it is left out of the fit. Check its states, l and lmax."
            )
    if (np.abs(table["pull"]) > _OUTLIER).any():
        worst = np.nanargmax(np.abs(table["pull"]))
        messages.append(
            f"{table['origin'][worst] or 'a row'} at {table['field_G'][worst]:g} G has no resonance near it: the "
            f"nearest misses by {table['residual'][worst]:.3g} {table['unit'][worst]}, or "
            f"{abs(table['pull'][worst]):.3g} sigma. Check its states, l and lmax."
        )
    if dof > 0 and chdtrc(dof, chi2) < 1e-3:
        messages.append(
            f"chi2 = {chi2:.4g} is too high for {dof} degrees of freedom, so the error bars are too small. "
            "Add a model error."
        )
    return messages
