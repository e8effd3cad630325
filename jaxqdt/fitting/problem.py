"""Measurements, variables and priors as one least-squares problem."""

from collections.abc import Collection, Mapping, Sequence, Sized
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxqdt.atoms.isotopes import isotope
from jaxqdt.errors import CalculationError, InputError, unknown
from jaxqdt.files.measurements import as_measurements
from jaxqdt.fitting import temperatures
from jaxqdt.fitting.assignments import Assignment, column
from jaxqdt.fitting.linear import Linear
from jaxqdt.fitting.rows import lowest_pair, name_of, pairs_of, uncertainties
from jaxqdt.fitting.tracking import Tracker
from jaxqdt.fitting.variables import Variables
from jaxqdt.observables.requests import unplanned
from jaxqdt.pair import Pair
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import Array, namespace
from jaxqdt.support.inputs import as_real
from jaxqdt.support.units import MHZ
from jaxqdt.systems.system import System

Data = Any  # a file, a DataFrame, a dict or a Measurement, or several of them
_LEAST_MODEL_ERROR_G = 1e-5  # keeps the weights finite when no row has an uncertainty
_SAME_SHAPE_G = 0.5  # a line keeps its shape while it moves this far


class Correction(NamedTuple):
    """From a tie's root to what is measured, which is None for a thermal rate with no peak, and where the root was."""

    distance: float | None
    root: float


class State(NamedTuple):
    """The fit at one set of coordinates."""

    x: np.ndarray
    shifts: np.ndarray
    shift_slopes: np.ndarray  # (moved parameter, coordinate)
    assignments: list[Assignment]  # in the order of every array of positions or misses
    corrections: dict[int, Correction]  # by row

    @property
    def rows(self) -> list[int]:
        return [assignment.row for assignment in self.assignments]

    @property
    def positions(self) -> np.ndarray:
        return column(self.assignments, "position")

    @property
    def slopes(self) -> np.ndarray:
        """The derivatives of the positions in the coordinates."""
        return column(self.assignments, "jacobian") @ self.shift_slopes


class Problem:
    def __init__(
        self,
        data: Data,
        vary: Sequence[str] | str,
        *,
        potential: Any = None,
        start: Mapping[str, float] | None = None,
        isotopes: tuple[str, str] | None = None,
        priors: Mapping[str, tuple[float, float]] | None = None,
        model_error_G: float | str = 0.0,
        window_G: float = 50.0,
        settings: Settings | None = None,
    ) -> None:
        self.is_model = isinstance(potential, System)
        if self.is_model:
            potential, settings = unplanned(potential, settings)
        if isinstance(potential, Pair):
            raise InputError(
                "potential is a Pair, but the rows name their own states. Give a potential's name or file."
            )
        self.rows = as_measurements(data, states=not self.is_model)
        self.uncertainties = uncertainties(self.rows)
        self.estimates_model_error = isinstance(model_error_G, str) and model_error_G == "auto"
        self.model_error = self._least_model_error(0.0 if self.estimates_model_error else model_error_G)
        self.window = float(as_real(window_G, "the search window", least=1e-3, most=1e3, unit="G"))
        self.settings = settings or Settings()

        self.systems: list[Any] = [potential] * len(self.rows) if self.is_model else pairs_of(self.rows, potential)
        given = self.systems[0]
        if isotopes is not None and not self.is_model:
            given = lowest_pair(isotope(isotopes[0]), isotope(isotopes[1]), given.hamiltonian.potential)
        names = [name.strip() for name in vary.split(",")] if isinstance(vary, str) else vary
        self.variables = Variables(given, names, start or {})
        self.priors = {name: self._prior(name, prior) for name, prior in (priors or {}).items()}
        self._starting_shifts = self.variables.starting_shifts()
        self.tracker = Tracker(
            self.rows, self.systems, self.variables.moved, self._starting_shifts, self.window, self.settings
        )

    def _prior(self, name: str, prior: Any) -> tuple[float, float]:
        if name not in self.variables.names:
            raise unknown("varied parameter for a prior:", name, self.variables.names)
        if not (isinstance(prior, Sized) and len(prior) == 2):  # type: ignore[arg-type]
            raise InputError(f"the prior on {name} is {prior!r}. Give a mean and a sigma, such as (4710, 5).")
        mean, sigma = (self.variables.in_own_unit(name, part) for part in prior)  # type: ignore[attr-defined]
        if sigma <= 0:
            raise InputError(f"the prior on {name} is {mean} +- {sigma}. Give a finite value and a positive sigma.")
        return mean, sigma

    def _least_model_error(self, stated: Any) -> float:
        model_error = float(as_real(stated, "the model error", least=0, unit="G"))
        any_stated = any(sigma.field_G or sigma.energy_MHz for sigma in self.uncertainties)
        for row, sigma in zip(self.rows, self.uncertainties, strict=True):
            if not (sigma.field_G or sigma.energy_MHz or (sigma.is_blank and any_stated) or model_error):
                if self.estimates_model_error:
                    return _LEAST_MODEL_ERROR_G
                raise InputError(
                    f"{name_of(row)}: no uncertainty. Fill in sigma_G, or give a model error (--model-error)."
                )
        return model_error

    def first_state(self) -> State:
        """Tie the rows to levels at the start, or on the potential as given if that lies closer to them."""
        shifts = self._starting_shifts
        with ThreadPoolExecutor(1, "walls") as beside:  # the walls have a kernel of their own to compile
            coordinates = beside.submit(self.variables.coordinates_of, shifts)
            assignments = self.tracker.anchor(0 * shifts)
        x, shift_slopes = coordinates.result()

        def distance(assignments: list[Assignment]) -> float:
            return sum(abs(assignment.miss) for assignment in assignments) + self.window * (
                len(self.rows) - len(assignments)
            )

        if shifts.any():
            at_start = self.tracker.anchor(shifts)
            if distance(assignments) < distance(at_start):
                guess = column(assignments, "position") + column(assignments, "jacobian") @ shifts
                at_start = self.tracker.follow(shifts, assignments, guess) or at_start
            assignments = at_start
        if not assignments:
            raise CalculationError(
                f"no row has a resonance or level within {self.window:g} G. Check the states, l and lmax, start closer "
                "(--set) or look farther (--window)."
            )
        return State(x, shifts, shift_slopes, assignments, {})

    def move(self, state: State, step: np.ndarray, *, search: bool = True) -> State | None:
        """The state a step away, or None if a level is lost on the way."""
        try:
            shifts, shift_slopes = self.variables.shifts_at(state.x + step, state.shifts + state.shift_slopes @ step)
            assignments = self.tracker.follow(
                shifts, state.assignments, state.positions + state.slopes @ step, search=search
            )
        except (CalculationError, InputError):  # a trial step may leave the physical range
            return None
        return (
            None if assignments is None else State(state.x + step, shifts, shift_slopes, assignments, state.corrections)
        )

    def retied(self, state: State, rows: Collection[int]) -> State:
        """With these rows tied to the roots that are now nearest. The same object if nothing changes."""
        old = {assignment.row: assignment for assignment in state.assignments}
        new = {
            assignment.row: assignment
            for assignment in self.tracker.anchor(state.shifts, rows)
            if assignment.row not in old
            or abs(assignment.position - old[assignment.row].position) > assignment.tolerance
        }
        return (
            state._replace(assignments=[assignment for _, assignment in sorted((old | new).items())]) if new else state
        )

    def corrected(self, state: State) -> State:
        """With the corrections of the rows that lack theirs or have moved. The same object if there are none."""
        corrections = {}
        for assignment in state.assignments:
            row, root, before = (
                self.rows[assignment.row],
                assignment.position.real,
                state.corrections.get(assignment.row),
            )
            if before and abs(before.root - root) < _SAME_SHAPE_G:
                continue
            if temperatures.is_thermal(row):
                system = self.tracker.basis(assignment.row).system(state.shifts)
                corrections[assignment.row] = Correction(
                    temperatures.distance_to_extremum(system, row, root, self.settings), root
                )
            elif self.tracker.needs_correction(assignment):
                corrections[assignment.row] = Correction(self.tracker.correction(state.shifts, assignment), root)
        return state._replace(corrections=state.corrections | corrections) if corrections else state

    def misses(self, state: State, x: Array, positions: Array) -> Array:
        """Computed less measured: each row along its line, and then the priors."""
        distances = {row: correction.distance or 0.0 for row, correction in state.corrections.items()}
        wanted = np.array(
            [assignment.measured - distances.get(assignment.row, 0.0) for assignment in state.assignments]
        )
        index, means, _ = self._prior_table()
        priors = self.variables.values_at(x)[index] - means
        return namespace(x, positions).concatenate([positions.real - wanted, priors])

    def linear(self, state: State) -> Linear:
        index, _, prior_sigmas = self._prior_table()
        stated, per_gauss = self._stated(state)
        return Linear(
            misses=self.misses(state, state.x, state.positions),
            slopes=np.concatenate([state.slopes, np.diag(self.variables.value_slopes(state.x))[index]]),
            stated=np.concatenate([stated, prior_sigmas]),
            per_gauss=np.concatenate([per_gauss, np.zeros(len(index))]),
            scales=self.variables.scales,
            kept=np.ones(len(stated) + len(index), bool),
            model_error_G=self.model_error,
        )

    def _stated(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Each row's own uncertainty along its line, and how far it moves along that line for one gauss."""
        per_gauss, per_MHz = np.abs([self.sensitivities(assignment) for assignment in state.assignments]).T
        field_G, energy_MHz, is_blank = map(
            np.array, zip(*(self.uncertainties[row] for row in state.rows), strict=True)
        )
        stated = np.hypot(per_gauss * field_G, per_MHz * energy_MHz)
        # A row with no uncertainty is taken to be as poor as the poorest, in gauss.
        in_field = [
            sigma for sigma, assignment in zip(stated, state.assignments, strict=True) if not assignment.in_kappa
        ]
        poorest = max(in_field + [sigma.field_G for sigma in self.uncertainties])
        stated = np.where(is_blank, np.maximum(stated, per_gauss * poorest), stated)
        for row, sigma in zip(state.rows, np.hypot(stated, per_gauss * self.model_error), strict=True):
            if not sigma > 0:
                raise InputError(f"{name_of(self.rows[row])}: no uncertainty applies. Fill in sigma_G and sigma_MHz.")
        return stated, per_gauss

    def sensitivities(self, assignment: Assignment) -> tuple[float, float]:
        """How far a root moves along its line when its level moves up by a gauss, and by a MHz."""
        if assignment.in_kappa:
            per_hartree = -assignment.mass / assignment.measured
            return -assignment.slope * per_hartree, MHZ * per_hartree
        return 1.0, (-MHZ / assignment.slope if assignment.slope else 0.0)

    def _prior_table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        index = np.array([self.variables.names.index(name) for name in self.priors], int)
        means, sigmas = np.array(list(self.priors.values()), float).reshape(-1, 2).T
        return index, means, sigmas
