"""Measurements, variables and priors as one least-squares problem."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqdt.atoms.isotopes import isotope
from jaxqdt.channels.system import Structure, System
from jaxqdt.errors import CalculationError, InputError, unknown
from jaxqdt.files.measurements import Measurement, as_measurements
from jaxqdt.fitting import temperatures
from jaxqdt.fitting.linear import Linear
from jaxqdt.fitting.rows import lowest_pair, name_of, pairs_of, uncertainties, wave_of
from jaxqdt.fitting.tracking import Tie, Tracker
from jaxqdt.fitting.variables import Variables
from jaxqdt.pair import Pair
from jaxqdt.propagation.settings import Settings
from jaxqdt.running.batching import side_by_side
from jaxqdt.support.arrays import Array, namespace
from jaxqdt.support.inputs import as_real
from jaxqdt.support.units import MHZ

Data = Any  # a file, a DataFrame, a dict or a Measurement, or several of them
_LEAST_MODEL_ERROR_G = 1e-5  # keeps the weights finite when no row has an uncertainty
_SAME_ROOT = 10  # half steps of a tie
_SAME_SHAPE_G = 0.5  # a thermal line keeps its shape while it moves this far


class Peak(NamedTuple):
    """From a thermal row's root to its peak or dip, which is None if there is none, and where the root then was."""

    distance_G: float | None
    root_G: float


class State(NamedTuple):
    """The fit at one set of coordinates."""

    x: np.ndarray
    system: System
    ties: list[list[Tie]]  # for each tracker
    peaks: dict[int, Peak]  # by row

    @property
    def flat(self) -> list[Tie]:
        return [tie for ties in self.ties for tie in ties]

    @property
    def rows(self) -> list[int]:
        """The rows that have a level, in the order of every array of positions or misses."""
        return [tie.row for tie in self.flat]

    @property
    def positions(self) -> np.ndarray:
        return np.array([tie.position for tie in self.flat], complex)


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
            given = lowest_pair(isotope(isotopes[0]), isotope(isotopes[1]), given._structure.potential)
        names = [name.strip() for name in vary.split(",")] if isinstance(vary, str) else vary
        self.variables = Variables(given, names, start or {})
        self.priors = dict(priors or {})
        for name, (mean, sigma) in self.priors.items():
            if name not in self.variables.names:
                raise unknown("varied parameter for a prior:", name, self.variables.names)
            if not (np.isfinite(mean) and 0 < sigma < np.inf):
                raise InputError(f"the prior on {name} is {mean} +- {sigma}. Give a finite value and a positive sigma.")
        self.trackers = trackers_for(self.rows, self.systems, self.window, self.settings)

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
        start, given = self.variables.reference, self.variables.given

        def anchored(system: System) -> State:
            ties = side_by_side(lambda tracker: tracker.anchor(self.variables.shifts(system)), self.trackers)
            return State(self.variables.start, start, ties, {})

        states = list(map(anchored, [start] if start.params == given.params else [start, given]))

        def distance(state: State) -> float:
            found = sum(abs(tie.position.real - tie.measured) for tie in state.flat)
            return found + self.window * (len(self.rows) - len(state.flat))

        state = min(states, key=distance)
        if not state.flat:
            raise CalculationError(
                f"no row has a resonance or level within {self.window:g} G. Check the states, l and lmax, start closer "
                "(--set) or look farther (--window)."
            )
        return states[0] if state is states[0] else self.move(state, state.x, state.positions) or states[0]

    def move(self, state: State, x: np.ndarray, guess: np.ndarray) -> State | None:
        """The state at x, or None if a level is lost on the way."""
        try:
            system = self.variables.system_at(x, state.system)
            shifts = self.variables.shifts(system)
            ties = side_by_side(lambda part: part[0].follow(shifts, *part[1:]), self.by_tracker(state, guess))
        except (CalculationError, InputError):  # a trial step may leave the physical range
            return None
        return None if None in ties else State(x, system, ties, state.peaks)  # type: ignore[arg-type]

    def without(self, state: State, rows: Collection[int]) -> State:
        return state._replace(ties=[[tie for tie in ties if tie.row not in rows] for ties in state.ties])

    def retied(self, state: State, rows: Collection[int]) -> State:
        """With these rows tied to the roots that are now nearest. The same object if nothing changes."""
        old, shifts = {tie.row: tie for tie in state.flat}, self.variables.shifts(state.system)
        found = side_by_side(lambda tracker: tracker.anchor(shifts, rows), self.trackers)
        new = {
            tie.row: tie
            for ties in found
            for tie in ties
            if tie.row not in old or abs(tie.position - old[tie.row].position) > _SAME_ROOT * tie.half_step
        }
        if not new:
            return state
        ties = old | new
        return state._replace(ties=[[ties[row] for row in tracker.rows if row in ties] for tracker in self.trackers])

    def with_peaks(self, state: State) -> State:
        """With the thermal averages of the rows that lack one or have moved. The same object if there are none."""
        peaks = {}
        for tie in state.flat:
            row, root = self.rows[tie.row], tie.position.real
            is_known = tie.row in state.peaks and abs(state.peaks[tie.row].root_G - root) < _SAME_SHAPE_G
            if temperatures.is_thermal(row) and not is_known:
                system = self.variables.carried_to(self.systems[tie.row], state.system)
                peaks[tie.row] = Peak(temperatures.distance_to_extremum(system, row, root, self.settings), root)
        return state._replace(peaks=state.peaks | peaks) if peaks else state

    def by_tracker(self, state: State, positions: Array) -> Iterable[tuple[Tracker, list[Tie], Array]]:
        stops = np.cumsum([len(ties) for ties in state.ties])
        for tracker, ties, stop in zip(self.trackers, state.ties, stops, strict=True):
            yield tracker, ties, positions[stop - len(ties) : stop]

    def attach(self, state: State, system: System, positions: Array) -> Array:
        """Converged positions, with their derivatives in the system's parameters."""
        parts = [
            tracker.newton_step(tracker.solver(self.variables.shifts(system)), ties, part)[0]
            for tracker, ties, part in self.by_tracker(state, positions)
            if ties
        ]
        return namespace(parts).concatenate(parts)

    def slopes(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the positions, and of the raw parameters, in the coordinates."""
        names, shifts = self.variables.raw_names, self.variables.shifts(state.system)

        def raw(x: Array) -> Array:
            system = self.variables.system_at(x, state.system)
            return namespace(x).stack([system.params[name] for name in names])

        def in_raw(part: tuple[Tracker, list[Tie], Array]) -> np.ndarray:
            tracker, ties, positions = part

            def moved(varied: Array) -> Array:
                solver = tracker.solver(shifts | {name: varied[i] for i, name in enumerate(names)})
                return tracker.newton_step(solver, ties, positions)[0].real

            return np.asarray(jax.jacfwd(moved)(np.array([shifts[name] for name in names])))

        raw_slopes = np.asarray(jax.jacfwd(raw)(state.x))
        parts = side_by_side(in_raw, (part for part in self.by_tracker(state, state.positions) if part[1]))
        return np.concatenate(parts) @ raw_slopes, raw_slopes

    def misses(self, state: State, x: Array, positions: Array) -> Array:
        """Computed less measured: each row along its line, and then the priors."""
        distances = {row: peak.distance_G or 0.0 for row, peak in state.peaks.items()}
        wanted = np.array([tie.measured - distances.get(tie.row, 0.0) for tie in state.flat])
        index, means, _ = self._prior_table()
        return namespace(x, positions).concatenate(
            [positions.real - wanted, self.variables.values_at(x)[index] - means]
        )

    def linear(self, state: State, position_slopes: np.ndarray) -> Linear:
        index, _, prior_sigmas = self._prior_table()
        stated, per_gauss = self._stated(state)
        return Linear(
            misses=self.misses(state, state.x, state.positions),
            slopes=np.concatenate([position_slopes, np.diag(self.variables.value_slopes(state.x))[index]]),
            stated=np.concatenate([stated, prior_sigmas]),
            per_gauss=np.concatenate([per_gauss, np.zeros(len(index))]),
            scales=self.variables.scales,
            kept=np.ones(len(stated) + len(index), bool),
            model_error_G=self.model_error,
        )

    def _stated(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Each row's own uncertainty along its line, and how far it moves along that line for one gauss."""
        per_gauss, per_MHz = np.abs([self.sensitivities(tie) for tie in state.flat]).T
        field_G, energy_MHz, is_blank = map(
            np.array, zip(*(self.uncertainties[row] for row in state.rows), strict=True)
        )
        stated = np.hypot(per_gauss * field_G, per_MHz * energy_MHz)
        # A row with no uncertainty is taken to be as poor as the poorest, in gauss.
        in_field = [sigma for sigma, tie in zip(stated, state.flat, strict=True) if not tie.in_kappa]
        poorest = max(in_field + [sigma.field_G for sigma in self.uncertainties])
        stated = np.where(is_blank, np.maximum(stated, per_gauss * poorest), stated)
        for row, sigma in zip(state.rows, np.hypot(stated, per_gauss * self.model_error), strict=True):
            if not sigma > 0:
                raise InputError(f"{name_of(self.rows[row])}: no uncertainty applies. Fill in sigma_G and sigma_MHz.")
        return stated, per_gauss

    def sensitivities(self, tie: Tie) -> tuple[float, float]:
        """How far a root moves along its line when its level moves up by a gauss, and by a MHz."""
        if tie.in_kappa:
            per_hartree = -self.systems[tie.row]._structure.mass / tie.measured
            return -tie.slope * per_hartree, MHZ * per_hartree
        return 1.0, (-MHZ / tie.slope if tie.slope else 0.0)

    def _prior_table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        index = np.array([self.variables.names.index(name) for name in self.priors], int)
        means, sigmas = np.array(list(self.priors.values()), float).reshape(-1, 2).T
        return index, means, sigmas


def trackers_for(rows: list[Measurement], systems: list[System], window: float, settings: Settings) -> list[Tracker]:
    """One for each basis."""
    groups: dict[Structure, dict[int, Measurement]] = {}
    for number, (row, system) in enumerate(zip(rows, systems, strict=True)):
        if temperatures.is_thermal(row):
            row = dataclasses.replace(row, energy_MHz=temperatures.followed_energy_MHz(row, wave_of(system)))
        groups.setdefault(system._structure, {})[number] = row
    return [
        Tracker(
            systems[min(group)],
            group,
            {other: groups[other] for other in groups if _are_alike(structure, other)},
            window,
            settings,
        )
        for structure, group in groups.items()
    ]


def _are_alike(one: Structure, other: Structure) -> bool:
    """Small central problems cost less to run at one common size than to compile apart."""
    both_small = max(len(one.l), len(other.l)) <= 8 and not (one.spin_spin or other.spin_spin)
    return one is other or (both_small and one.mass == other.mass)
