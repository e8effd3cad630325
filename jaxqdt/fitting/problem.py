"""Measurements, variables and priors as one least-squares problem."""

from collections.abc import Collection, Mapping, Sequence, Sized
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqdt.atoms.isotopes import isotope
from jaxqdt.atoms.states import feels_field
from jaxqdt.errors import CalculationError, InputError, unknown
from jaxqdt.files.measurements import as_measurements
from jaxqdt.fitting import readings, temperatures
from jaxqdt.fitting.assignments import Assignment, column
from jaxqdt.fitting.bases import potentials_at
from jaxqdt.fitting.linear import Linear
from jaxqdt.fitting.model_error import read_model_error
from jaxqdt.fitting.readings import Reading
from jaxqdt.fitting.rows import has_energy, lowest_pair, models_of, name_of, pairs_of, uncertainties
from jaxqdt.fitting.tracking import Tracker
from jaxqdt.fitting.variables import Variables
from jaxqdt.observables.requests import unplanned
from jaxqdt.pair import Pair
from jaxqdt.roots.newton_batches import Potential
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.inputs import as_real
from jaxqdt.support.tracing import is_traced
from jaxqdt.support.units import MHZ
from jaxqdt.systems.system import System

Data = Any  # a file, a DataFrame, a dict or a Measurement, or several of them
_SAME_SHAPE_G = 0.5  # a line keeps its shape while it moves this far


class Correction(NamedTuple):
    """From a row's root to what is measured, which is None for a thermal rate with no peak, and where the root was."""

    distance: float | None
    root: float


class State(NamedTuple):
    """The fit at one set of coordinates. Most rows are roots. A length is a reading, and a width is read at a root."""

    x: Float[np.ndarray, "variable"]
    shifts: Float[np.ndarray, "moved"]
    all_shift_slopes: Float[np.ndarray, "moved moved"]  # in the coordinates, and then in the parameters that are held
    assignments: list[Assignment]
    readings: dict[int, Reading]  # by row
    corrections: dict[int, Correction]

    @property
    def rows(self) -> list[int]:
        """In the order of the entries of every array of computed values or misses."""
        return list(dict.fromkeys([*(assignment.row for assignment in self.assignments), *self.readings]))

    @property
    def shift_slopes(self) -> Float[np.ndarray, "moved variable"]:
        return self.all_shift_slopes[:, : len(self.x)]

    @property
    def positions(self) -> Float[np.ndarray, "root"]:
        return column(self.assignments, "position").real

    @property
    def position_slopes(self) -> Float[np.ndarray, "root variable"]:
        return column(self.assignments, "jacobian").reshape(-1, len(self.shifts)) @ self.shift_slopes

    @property
    def computed(self) -> Float[np.ndarray, "entry"]:
        return self.entries(self.positions, {row: reading.value for row, reading in self.readings.items()})

    @property
    def jacobian(self) -> Float[np.ndarray, "entry moved"]:
        of_readings = {row: reading.jacobian for row, reading in self.readings.items()}
        return self.entries(column(self.assignments, "jacobian"), of_readings)

    @property
    def slopes(self) -> Float[np.ndarray, "entry variable"]:
        return self.jacobian @ self.shift_slopes

    def entries(self, of_roots: AnyArray, of_readings: Mapping[int, AnyArray]) -> AnyArray:
        if not of_readings:
            return of_roots
        chosen = [of_readings[row] if row in of_readings else of_roots[i] for i, row in enumerate(self.rows)]
        return namespace(chosen).stack(chosen)

    def without(self, rows: Collection[int]) -> "State":
        """Without the roots of these rows. A length has none to lose, and is read again at the next state."""
        return self._replace(assignments=[assignment for assignment in self.assignments if assignment.row not in rows])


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
        held: Mapping[str, float] | None = None,
        model_error_G: float | str = 0.0,
        model_error_rad: float | str = 0.0,
        window_G: float = 50.0,
        settings: Settings | None = None,
    ) -> None:
        """`held` changes the priors of the parameters that are held. With None their effect is not computed."""
        self.is_model = isinstance(potential, System)
        if self.is_model:
            potential, settings = unplanned(potential, settings)
        _check_potential(potential)
        self.rows = as_measurements(data, states=not self.is_model)
        self.window = float(as_real(window_G, "the search window", least=1e-3, most=1e3, unit="G"))
        self.settings = settings or Settings()

        self.systems: list[Any] = (models_of if self.is_model else pairs_of)(self.rows, potential)
        for row, system in zip(self.rows, self.systems, strict=True):
            readings.check_wave(row, system)
        given = potential if self.is_model else self.systems[0]
        if isotopes is not None and not self.is_model:
            given = lowest_pair(isotope(isotopes[0]), isotope(isotopes[1]), given.hamiltonian.potential)

        is_magnetic = self.is_model or feels_field(self.rows[0].state_a, self.rows[0].state_b)
        self.has_fields = is_magnetic and any(row.field_G or row.kind in ("pole", "zero") for row in self.rows)
        self.model_error = read_model_error(
            model_error_G, model_error_rad, has_walls=not self.is_model, has_fields=self.has_fields
        )
        if self.model_error.unit == "G" and not is_magnetic:
            raise InputError("no field moves these atoms, so a model error in gauss has no effect. Use auto or rad.")
        self.uncertainties = uncertainties(self.rows)
        self._check_uncertainties()

        names = [name.strip() for name in vary.split(",")] if isinstance(vary, str) else vary
        self.variables = Variables(given, names, start or {}, held, with_walls=self.model_error.unit == "rad")
        self.priors = {name: self._prior(name, prior) for name, prior in (priors or {}).items()}
        self._starting_shifts = self.variables.starting_shifts()
        self.tracker = Tracker(
            self.rows, self.systems, self.variables.moved, self._starting_shifts, self.window, self.settings
        )
        self._lengths = [number for number, row in enumerate(self.rows) if row.kind == "length"]
        self._length_scales = {row: readings.length_scale(self.tracker.basis(row)) for row in self._lengths}

    def _prior(self, name: str, prior: Any) -> tuple[float, float]:
        if name not in self.variables.names:
            if name in self.variables.given.params:
                raise InputError(f"{name} has a prior but is not varied. Vary it, or give its sigma with --held.")
            raise unknown("varied parameter for a prior:", name, self.variables.names)
        if not (isinstance(prior, Sized) and len(prior) == 2):  # type: ignore[arg-type]
            raise InputError(f"the prior on {name} is {prior!r}. Give a mean and a sigma, such as (4710, 5).")
        mean, sigma = (self.variables.in_own_unit(name, part) for part in prior)  # type: ignore[attr-defined]
        if sigma <= 0:
            raise InputError(f"the prior on {name} is {mean} +- {sigma}. Give a finite value and a positive sigma.")
        return mean, sigma

    def _check_uncertainties(self) -> None:
        any_stated = any(sigma.field_G or sigma.energy_MHz for sigma in self.uncertainties)
        for number, sigma in enumerate(self.uncertainties):
            if self.rows[number].kind in readings.KINDS and not sigma.value:
                raise self._no_uncertainty(number)
            if not (sigma.field_G or sigma.energy_MHz or sigma.value or (sigma.is_blank and any_stated)):
                self.model_error = self.model_error.above_zero()
                if not self.model_error.size:
                    raise self._no_uncertainty(number)

    def _no_uncertainty(self, number: int) -> InputError:
        row = self.rows[number]
        cell = "sigma_MHz" if has_energy(row) else {"width": "sigma_width_G", "length": "sigma_bohr"}.get(row.kind)
        is_moved = cell is None or row.field_G > 0 or self.model_error.unit == "rad"
        can_do_without = is_moved and row.kind not in readings.KINDS and not self.model_error.size
        remedy = f"Fill in {cell or 'sigma_G'}" + ", or give a model error (--model-error)" * can_do_without
        return InputError(f"{name_of(row)}: no uncertainty applies to this row. {remedy}.")

    def first_state(self) -> State:
        """Assign the rows to levels at the start, or on the potential as given if that lies closer to them."""
        shifts = self._starting_shifts
        with ThreadPoolExecutor(1, "walls") as beside:  # the walls have a kernel of their own to compile
            coordinates = beside.submit(self.variables.coordinates_of, shifts)
            assignments = self._anchor(0 * shifts)
        x, shift_slopes = coordinates.result()

        def distance(assignments: list[Assignment]) -> float:
            misses = sum(abs(assignment.miss) for assignment in assignments)
            return misses + self.window * (len(self.rows) - len(assignments))

        if shifts.any():
            at_start = self._anchor(shifts)
            if distance(assignments) < distance(at_start):
                guess = column(assignments, "position") + column(assignments, "jacobian") @ shifts
                at_start = self.tracker.follow(shifts, assignments, guess) or at_start
            assignments = at_start
        if not (assignments or self._lengths):
            where = f"within {self.window:g} G" if self.has_fields else "near its energy"
            farther = " or look farther (--window)" * self.has_fields
            raise CalculationError(
                f"no row has a resonance or level {where}. Check the states, l and lmax, start closer (--set){farther}."
            )
        state = self._read(State(x, shifts, shift_slopes, assignments, {}, {}))
        for number, reading in state.readings.items():
            if (row := self.rows[number]).kind == "width" and reading.value * row.width_G < 0:
                raise InputError(
                    f"{name_of(row)}: the width is {row.width_G:g} G, but the potential gives {reading.value:.3g} G. "
                    "Check its sign: a width is the field of the zero less that of the pole."
                )
        return state

    def _anchor(self, shifts: np.ndarray, rows: Collection[int] | None = None) -> list[Assignment]:
        roots = set(range(len(self.rows)) if rows is None else rows) - set(self._lengths)
        return self.tracker.anchor(shifts, roots) if roots else []

    def move(self, state: State, step: np.ndarray, *, search: bool = True) -> State | None:
        """The state a step away, or None if a level is lost on the way."""
        x, guess = state.x + step, state.positions + state.position_slopes @ step
        try:
            shifts, shift_slopes = self.variables.shifts_at(x, state.shifts + state.shift_slopes @ step)
            assignments = state.assignments and self.tracker.follow(shifts, state.assignments, guess, search=search)
            if assignments is None:
                return None
            return self._read(State(x, shifts, shift_slopes, assignments, {}, state.corrections))
        except (CalculationError, InputError):  # a trial step may leave the physical range
            return None

    def _read(self, state: State) -> State:
        if not any(row.kind in readings.KINDS for row in self.rows):
            return state
        potentials, jacobian = potentials_at(self.tracker.bases, state.shifts), column(state.assignments, "jacobian")
        return state._replace(
            readings=self.read(state.shifts, potentials, state.assignments, state.positions, jacobian)
        )

    def read(
        self,
        shifts: AnyArray,
        potentials: list[Potential],
        assignments: list[Assignment],
        positions: Float[AnyArray, "root"],
        jacobian: Float[AnyArray, "root moved"],
    ) -> dict[int, Reading]:
        """The lengths, and the widths at these positions of the roots. It works under jit too."""
        poles = {one.row: i for i, one in enumerate(assignments) if self.rows[one.row].kind == "width"}
        decay = {row: 2 * abs(assignments[i].position.imag) for row, i in poles.items()}
        fields = {row: readings.fields_for_width(self.rows[row], positions[i], decay[row]) for row, i in poles.items()}
        fields |= {row: np.array([self.rows[row].field_G]) for row in self._lengths}
        work = [(self.tracker.basis(row), potentials[self.tracker.basis_of[row]], own) for row, own in fields.items()]
        return {
            row: readings.width_from(self.rows[row], lengths, jacobian[poles[row]], decay[row])
            if row in poles
            else readings.length_from(self.rows[row], lengths, self._length_scales[row])
            for row, lengths in zip(fields, readings.lengths_at(work, shifts) if work else [], strict=True)
        }

    def length_of(self, state: State, row: int) -> float:
        """The scattering length that is computed for a row of that kind."""
        return readings.length_behind(self.rows[row], state.readings[row].value, self._length_scales[row])

    def reassigned(self, state: State, rows: Collection[int]) -> State:
        """With these rows assigned to the roots that are now nearest. The same object if nothing changes."""
        old = {assignment.row: assignment for assignment in state.assignments}
        new = {
            assignment.row: assignment
            for assignment in self._anchor(state.shifts, rows)
            if assignment.row not in old
            or abs(assignment.position - old[assignment.row].position) > assignment.tolerance
        }
        if not new:
            return state
        return self._read(state._replace(assignments=[assignment for _, assignment in sorted((old | new).items())]))

    def corrected(self, state: State) -> State:
        """With the corrections of the rows that lack theirs or have moved. The same object if there are none."""
        corrections = {}
        for assignment in state.assignments:
            number, root = assignment.row, assignment.position.real
            row, before = self.rows[number], state.corrections.get(number)
            if number in state.readings or (before and abs(before.root - root) < _SAME_SHAPE_G):
                continue
            if temperatures.is_thermal(row):
                system = self.tracker.basis(number).system(state.shifts)
                corrections[number] = Correction(
                    temperatures.distance_to_extremum(system, row, root, self.settings), root
                )
            elif self.tracker.needs_correction(assignment):
                corrections[number] = Correction(self.tracker.correction(state.shifts, assignment), root)
        return state._replace(corrections=state.corrections | corrections) if corrections else state

    def features(self, state: State) -> list[int]:
        """For each entry, the first that measures the same thing."""
        roots = {assignment.row: assignment for assignment in state.assignments}

        def are_same(one: int, other: int) -> bool:
            a, b = self.rows[one], self.rows[other]
            if a.kind != b.kind or self.tracker.basis(one) is not self.tracker.basis(other):
                return False
            if one not in roots or (has_energy(a) and not (roots[one].in_kappa and roots[other].in_kappa)):
                return a.field_G == b.field_G
            is_one_root = abs(roots[one].position - roots[other].position) < roots[one].tolerance
            return is_one_root and (a.field_G == b.field_G or not has_energy(a))

        return [next(i for i, other in enumerate(state.rows) if are_same(row, other)) for row in state.rows]

    def misses(self, state: State, x: AnyArray, computed: AnyArray) -> Float[AnyArray, "entry"]:
        """Computed less measured: each row along its line, and then the priors."""
        distances = {row: correction.distance or 0.0 for row, correction in state.corrections.items()}
        of_roots = np.array([one.measured - distances.get(one.row, 0.0) for one in state.assignments])
        of_readings = {
            row: self.rows[row].a_bohr if row in self._lengths else self.rows[row].width_G for row in state.readings
        }
        index, means, _ = self._prior_table()
        priors = self.variables.values_at(x)[index] - means
        return namespace(x, computed).concatenate([computed - state.entries(of_roots, of_readings), priors])

    def miss_slopes(self, state: State) -> Float[np.ndarray, "entry variable"]:
        index, _, _ = self._prior_table()
        return np.concatenate([state.slopes, np.diag(self.variables.value_slopes(state.x))[index]])

    def linear(self, state: State) -> Linear:
        _, _, prior_sigmas = self._prior_table()
        per_gauss, per_MHz = np.abs(self.sensitivities(state)).T
        stated = self._stated(state, per_gauss, per_MHz)
        per_model_error = per_gauss if self.model_error.unit == "G" else np.linalg.norm(self.per_radian(state), axis=1)
        for row, sigma in zip(state.rows, np.hypot(stated, per_model_error * self.model_error.size), strict=True):
            if not sigma > 0:
                raise self._no_uncertainty(row)
        return Linear(
            misses=self.misses(state, state.x, state.computed),
            slopes=self.miss_slopes(state),
            stated=np.concatenate([stated, prior_sigmas]),
            per_model_error=np.pad(per_model_error, (0, len(prior_sigmas))),
            scales=self.variables.scales,
            kept=np.ones(len(stated) + len(prior_sigmas), bool),
            model_error=self.model_error.size,
            priors=len(prior_sigmas),
        )

    def _stated(self, state: State, per_gauss: np.ndarray, per_MHz: np.ndarray) -> np.ndarray:
        """Each row's own uncertainty along its line."""
        field_G, energy_MHz, is_blank, own = np.array([self.uncertainties[row] for row in state.rows], float).T
        stated = np.sqrt((per_gauss * field_G) ** 2 + (per_MHz * energy_MHz) ** 2 + own**2)
        # A root with no uncertainty is taken to be as poor as the poorest, in gauss.
        poorest = max([*stated[self.in_field(state)], *(sigma.field_G for sigma in self.uncertainties)])
        borrows = (is_blank > 0) & [row not in state.readings for row in state.rows]
        return np.where(borrows, np.maximum(stated, per_gauss * poorest), stated)

    def in_field(self, state: State) -> list[int]:
        """The entries that are fields."""
        return [i for i, one in enumerate(state.assignments) if not one.in_kappa and one.row not in state.readings]

    def sensitivities(self, state: State) -> Float[np.ndarray, "entry 2"]:
        """How far each entry moves when its level moves up by a gauss, and by a MHz."""

        def of_root(assignment: Assignment) -> tuple[float, float]:
            if assignment.in_kappa:
                per_hartree = -assignment.mass / assignment.measured
                return -assignment.slope * per_hartree, MHZ * per_hartree
            return 1.0, (-MHZ / assignment.slope if assignment.slope else 0.0)

        of_readings = {row: np.array([-reading.per_gauss, 0.0]) for row, reading in state.readings.items()}
        return state.entries(np.array([of_root(assignment) for assignment in state.assignments]), of_readings)

    def per_radian(self, state: State) -> Float[np.ndarray, "entry curve"]:
        """How far each entry moves with the phase of each curve."""
        walls, phase_per_wall = self.variables.walls
        return state.jacobian[:, walls] / phase_per_wall

    def _prior_table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        index = np.array([self.variables.names.index(name) for name in self.priors], int)
        means, sigmas = np.array(list(self.priors.values()), float).reshape(-1, 2).T
        return index, means, sigmas


def _check_potential(potential: Any) -> None:
    if isinstance(potential, Pair):
        raise InputError("potential is a Pair, but the rows name their own states. Give a potential's name or file.")
    if isinstance(potential, System) and potential.hamiltonian.is_lossy:
        raise InputError(
            "this Model absorbs, so its levels cannot be counted and followed. Fit it without its loss, or write a "
            "loss function from `scatter` and minimise that with optax."
        )
    if isinstance(potential, System) and is_traced(potential):
        raise InputError("the Model is traced, but a fit has no derivative in it. Differentiate `make_loss` instead.")
    if isinstance(potential, list | tuple | set | Mapping | np.ndarray):
        raise InputError(
            f"potential is a {type(potential).__name__}, but one potential must serve every row. Give one name, file "
            "or Model. A row's l chooses a Model's partial wave, and for other Models add their losses from make_loss."
        )
