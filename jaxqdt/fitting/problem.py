"""Measurements, variables and priors as one least-squares problem."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqdt.atoms.isotopes import isotope
from jaxqdt.atoms.states import states_of
from jaxqdt.channels.pair import Pair
from jaxqdt.channels.system import Structure, System
from jaxqdt.errors import CalculationError, InputError, unknown
from jaxqdt.files.measurements import Measurement, read_measurements
from jaxqdt.fitting.tracking import Tie, Tracker
from jaxqdt.fitting.variables import Variables
from jaxqdt.potentials.library import load_potential
from jaxqdt.propagation.settings import Settings
from jaxqdt.running.batching import side_by_side
from jaxqdt.support.arrays import Array, namespace
from jaxqdt.support.inputs import as_real
from jaxqdt.support.units import MHZ

Data = Any  # a file, a Measurement, or several of either


class State(NamedTuple):
    """The fit at one set of coordinates."""

    x: np.ndarray
    system: System
    ties: list[list[Tie]]  # for each tracker

    @property
    def flat(self) -> list[Tie]:
        return [tie for ties in self.ties for tie in ties]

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
        model_error_G: float = 0.0,
        window_G: float = 50.0,
        settings: Settings | None = None,
    ) -> None:
        self.is_model = isinstance(potential, System)
        if isinstance(potential, Pair):
            raise InputError(
                "potential is a Pair, but the rows name their own states. Give a potential's name or file."
            )
        self.rows = _read(data, states=not self.is_model)
        self.model_error = float(as_real(model_error_G, "the model error", least=0))
        self.window = float(as_real(window_G, "the search window", least=1e-3, most=1e3))
        for row in self.rows:
            if not (row.sigma_G or row.sigma_MHz or self.model_error):
                raise InputError(
                    f"{row.origin or row}: no uncertainty. Fill in sigma_G, or give a model error (--model-error)."
                )

        systems = [potential] * len(self.rows) if self.is_model else _pairs(self.rows, potential)
        self.published = systems[0] if isotopes is None or self.is_model else _lowest_pair(isotopes, systems[0])
        self.variables = Variables(
            self.published.replace(**(start or {})), vary.split(",") if isinstance(vary, str) else vary
        )
        self.priors = dict(priors or {})
        for name, (mean, sigma) in self.priors.items():
            if name not in self.variables.names:
                raise unknown("varied parameter for a prior:", name, self.variables.names)
            if not (np.isfinite(mean) and 0 < sigma < np.inf):
                raise InputError(f"the prior on {name} is {mean} +- {sigma}. Give a finite value and a positive sigma.")

        groups: dict[Any, dict[int, Measurement]] = {}
        for number, (row, system) in enumerate(zip(self.rows, systems, strict=True)):
            groups.setdefault(system._structure, {})[number] = row
        self.trackers = [
            Tracker(
                systems[min(rows)],
                rows,
                {other: groups[other] for other in groups if _are_alike(structure, other)},
                self.window,
                settings or Settings(),
            )
            for structure, rows in groups.items()
        ]

    def shifts(self, system: System) -> dict[str, Array]:
        """How far each parameter has moved. Every isotope pair moves by the same amount."""
        changed = [
            name for name, value in self.published.params.items() if self.variables.reference.params[name] != value
        ]
        return {
            name: system.params[name] - self.published.params[name] for name in (*changed, *self.variables.raw_names)
        }

    def first_state(self) -> State:
        """Tie the rows to levels at the start, or on the potential as given if that lies closer to them."""
        start = self.variables.reference

        def anchored(system: System) -> State:
            ties = side_by_side(lambda tracker: tracker.anchor(self.shifts(system)), self.trackers)
            return State(self.variables.start, start, ties)

        states = list(map(anchored, [start] if start.params == self.published.params else [start, self.published]))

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
            shifts = self.shifts(system)
            ties = side_by_side(lambda part: part[0].follow(shifts, *part[1:]), self.by_tracker(state, guess))
        except (CalculationError, InputError):  # a trial step may leave the physical range
            return None
        return None if None in ties else State(x, system, ties)  # type: ignore[arg-type]

    def by_tracker(self, state: State, positions: Array) -> Iterable[tuple[Tracker, list[Tie], Array]]:
        stops = np.cumsum([len(ties) for ties in state.ties])
        for tracker, ties, stop in zip(self.trackers, state.ties, stops, strict=True):
            yield tracker, ties, positions[stop - len(ties) : stop]

    def attach(self, state: State, system: System, positions: Array) -> Array:
        """Converged positions, with their derivatives in the system's parameters."""
        parts = [
            tracker.newton_step(tracker.solver(self.shifts(system)), ties, part)[0]
            for tracker, ties, part in self.by_tracker(state, positions)
            if ties
        ]
        return namespace(parts).concatenate(parts)

    def slopes(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the positions, and of the raw parameters, in the coordinates."""
        names, shifts = self.variables.raw_names, self.shifts(state.system)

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

    def sigmas(self, state: State) -> np.ndarray:
        """Each row's uncertainty along its line."""
        sigmas = []
        for tracker, ties, _ in self.by_tracker(state, state.positions):
            for tie in ties:
                row = self.rows[tie.row]
                in_field = np.hypot(row.sigma_G or 0.0, self.model_error)
                if row.kind == "binding":
                    in_energy = np.hypot((row.sigma_MHz or 0.0) * MHZ, tie.slope * in_field)
                    in_field = in_energy * (tracker.mass / tie.measured if tie.in_kappa else 1 / abs(tie.slope))
                sigmas.append(in_field)
        return np.array(sigmas)

    def residuals(self, state: State, x: Array, positions: Array) -> Array:
        """In standard deviations: the rows, then the priors."""
        pulls = (positions.real - np.array([tie.measured for tie in state.flat])) / self.sigmas(state)
        index, (means, sigmas) = self._prior_table()
        return namespace(x, positions).concatenate([pulls, (self.variables.values_at(x)[index] - means) / sigmas])

    def jacobian(self, state: State, position_slopes: np.ndarray) -> np.ndarray:
        index, (_, sigmas) = self._prior_table()
        priors = np.diag(self.variables.value_slopes(state.x))[index] / sigmas[:, None]
        return np.concatenate([position_slopes / self.sigmas(state)[:, None], priors])

    def _prior_table(self) -> tuple[np.ndarray, np.ndarray]:
        index = np.array([self.variables.names.index(name) for name in self.priors], int)
        return index, np.array(list(self.priors.values()), float).reshape(-1, 2).T


def _are_alike(one: Structure, other: Structure) -> bool:
    """Small central problems cost less to run at one common size than to compile apart."""
    both_small = max(len(one.l), len(other.l)) <= 8 and not (one.spin_spin or other.spin_spin)
    return one is other or (both_small and one.mass == other.mass)


def _read(data: Data, *, states: bool) -> list[Measurement]:
    items = [data] if isinstance(data, str | os.PathLike | Measurement) else list(data)
    rows = [
        row
        for item in items
        for row in ([item] if isinstance(item, Measurement) else read_measurements(item, states=states))
    ]
    if not rows:
        raise InputError("there are no measurements. Give a file or a list of them.")
    for row in rows:
        if row.kind not in ("pole", "zero", "binding"):
            raise unknown("kind of measurement", row.kind, ("pole", "zero", "binding"))
        if row.kind == "binding" and not (row.energy_MHz or 0) < 0:
            raise InputError(f"{row.origin or row}: a binding row needs a negative energy_MHz.")
    return rows


def _pairs(rows: list[Measurement], potential: Any) -> list[Pair]:
    pairs: list[Pair] = []
    for row in rows:
        try:
            pairs.append(Pair(row.state_a, row.state_b, l=row.l, ml=row.ml or 0, lmax=row.lmax, potential=potential))
        except InputError as error:
            raise InputError(f"{row.origin}: {error}" if row.origin else error) from None
        potential = pairs[0]._structure.potential
    return pairs


def _lowest_pair(isotopes: tuple[str, str], like: Pair) -> Pair:
    a, b = (isotope(name) for name in isotopes)
    return Pair(str(states_of(a)[0]), str(states_of(b)[0]), potential=load_potential(like._structure.potential, a, b))
