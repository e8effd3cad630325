"""The way down to the minimum: one optax step after another, with the outliers chosen anew before each."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.fitting.linear import Linear
from jaxqdt.fitting.outliers import is_shown_to_fit, without_outliers
from jaxqdt.fitting.problem import Problem, State
from jaxqdt.fitting.rows import names_of

_CONVERGED = 1e-3  # standard deviations from the minimum
_NEAR_ENOUGH = 0.1  # the same, once the noise of the calculation hides any further gain
_UNSEARCHED = 2  # trials that may lose a level: a shorter step costs less than a search for one that has strayed
_PATIENCE, _LEAST_GAIN = 4, 0.02  # so many steps must together gain this part of what is left to gain
_MOST_CHANGES = 8  # of the set of outliers; after that it stays, so that the fit cannot go round in circles
_MOST_REASSIGNMENTS = 3


class _Trials:
    """The states that an optimiser asks for during one step, with the weights of the state that it starts from."""

    def __init__(self, problem: Problem, start: State, linear: Linear, left_out: set[int]) -> None:
        self.problem, self.start, self.linear, self.left_out = problem, start, linear, left_out
        self.params = start.x / linear.scales
        self._states: dict[bytes, State | None] = {self.params.tobytes(): start}

    @property
    def has_lost_the_last(self) -> bool:
        return [*self._states.values()][-1] is None

    def state(self, params: np.ndarray) -> State | None:
        if params.tobytes() not in self._states:
            self._states[params.tobytes()] = self._moved(params * self.linear.scales)
        return self._states[params.tobytes()]

    def _moved(self, x: np.ndarray) -> State | None:
        found = [state for state in self._states.values() if state]
        near = min(found, key=lambda state: np.linalg.norm(self.linear.jacobian @ (x - state.x)))
        search = len(self._states) - len(found) >= _UNSEARCHED
        moved = self.problem.move(near, x - near.x, search=search)
        if moved is None and self.left_out:  # the level of a row that is left out must not hold the fit back
            return self.problem.move(near.without(self.left_out), x - near.x, search=search)
        return moved

    def residuals(self, params: np.ndarray) -> np.ndarray:
        if (state := self.state(params)) is None:
            return np.full(len(self.linear.misses), np.inf)
        return self._weighted(state, self.problem.misses(state, state.x, state.computed))

    def jacobian(self, params: np.ndarray) -> np.ndarray:
        if (state := self.state(params)) is None:
            return np.zeros_like(self.linear.slopes)
        return self._weighted(state, self.problem.miss_slopes(state)) * self.linear.scales

    def _weighted(self, state: State, entries: np.ndarray) -> np.ndarray:
        """In the order of the start's entries. A row that has been dropped has no weight."""
        priors = range(len(self.start.rows), len(self.linear.misses))
        placed = np.zeros((len(self.linear.misses), *entries.shape[1:]))
        placed[[*map(self.start.rows.index, state.rows), *priors]] = entries
        return (self.linear.weights * placed.T).T


class Descent:
    """After `run`: the last state and its linear model, and `failure`, which says why it is not the minimum."""

    def __init__(self, problem: Problem, optimizer: Any, keep_outliers: bool, say: Callable[[str], None]) -> None:
        from jaxqdt.fitting.optimisers import in_standard_deviations, levenberg_marquardt  # optax is slow to import

        if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise InputError(f"optimizer is {optimizer!r}. Give an optax optimiser, such as optax.lbfgs().")
        self.problem, self.keep_outliers, self.say = problem, keep_outliers, say
        self.optimizer = levenberg_marquardt() if optimizer is None else in_standard_deviations(optimizer)
        self.always_gains = optimizer is None  # another may climb for a while, as one with momentum does
        self.state: State | None = None
        self.left_out: set[int] = set()
        self.suspects: list[int] = []  # rows of which one is wrong, though none can be singled out
        self.steps, self.failure = 0, ""
        self._memory: Any = None
        self._gains: list[float] = []
        self._changes = self._reassignments = 0

    def run(self, max_steps: int) -> None:
        self.say(f"finding the levels of {len(self.problem.rows)} rows (a first run compiles for each size of basis)")
        state = self.problem.first_state()
        while True:
            self.state = state
            self.linear = linear = self._screened(state)
            without = f", without {len(self.left_out)} of the rows" * bool(self.left_out)
            self.say(f"step {self.steps}: chi2 = {linear.chi2:.6g}{without}")
            remaining = linear.distance_to_minimum / max(1.0, np.sqrt(linear.chi2) / 10)
            if remaining > _CONVERGED:
                if self.steps == max_steps:
                    self.failure = f"it was still {remaining:.2g} sigma from the minimum. Raise --max-steps."
                    return
                if found := self._step(state, linear):
                    state, self.steps = found, self.steps + 1
                    continue
                if remaining > _NEAR_ENOUGH:
                    return
            self.failure, self._gains = "", []
            if (state := self._refreshed(state)) is not self.state:
                continue
            if not self.left_out or is_shown_to_fit(linear, self.problem.features(state)):
                return
            self.keep_outliers, self.left_out, self._memory = True, set(), None

    def _screened(self, state: State) -> Linear:
        """The linear model here, with its model error set and its outliers left out."""
        problem, linear = self.problem, self.problem.linear(state)

        def reweigh(linear: Linear) -> Linear:
            return linear.with_model_error_from_scatter(problem.model_error.size)

        if self.keep_outliers or self._changes >= _MOST_CHANGES:
            linear = linear.keeping([i for i, row in enumerate(state.rows) if row in self.left_out], False)
            return reweigh(linear) if problem.model_error.is_estimated else linear
        linear, suspects = without_outliers(linear, reweigh if problem.model_error.is_estimated else None)
        left_out = {row for row, kept in zip(state.rows, linear.kept, strict=False) if not kept}
        if left_out != self.left_out:
            self._changes, self._gains, self._memory = self._changes + 1, [], None
        self.left_out, self.suspects = left_out, [state.rows[entry] for entry in suspects]
        return linear

    def _refreshed(self, state: State) -> State:
        """At a minimum, look again for the levels of stray rows, and take the thermal averages."""
        stray = self.left_out | (set(range(len(self.problem.rows))) - set(state.rows))
        if stray and self.steps and self._reassignments < _MOST_REASSIGNMENTS:
            self._reassignments += 1
            if (reassigned := self.problem.reassigned(state, stray)) is not state:
                return reassigned
        return self.problem.corrected(state)

    def _step(self, state: State, linear: Linear) -> State | None:
        """The next state, or None with the reason in `failure`."""
        recent = self._gains[-_PATIENCE:]
        if self.always_gains and len(recent) == _PATIENCE and sum(recent) < _LEAST_GAIN * linear.distance_to_minimum**2:
            self.failure = f"its last {_PATIENCE} steps lowered chi2 by only {sum(recent):.2g}. {self._advice(linear)}"
            return None

        trials, jacobian = _Trials(self.problem, state, linear, self.left_out), linear.jacobian * linear.scales
        update, self._memory = self.optimizer.update(
            linear.pulls @ jacobian,
            self.optimizer.init(trials.params) if self._memory is None else self._memory,
            trials.params,
            residuals=linear.pulls,
            jacobian=jacobian,
            residual_fn=trials.residuals,
            jacobian_fn=trials.jacobian,
        )
        if np.isfinite(update).all():
            self._gains.append(linear.chi2 - float(np.sum(trials.residuals(trials.params + update) ** 2)))
            return trials.state(trials.params + update)
        if trials.has_lost_the_last:
            self.failure = f"even its shortest step loses a level or leaves the physical range. {self._advice(linear)}"
        else:
            worst = self.problem.rows[state.rows[np.abs(linear.pulls[: len(state.rows)]).argmax()]]
            self.failure = f"no step lowers chi2, and {names_of([worst])} fits worst. {self._advice(linear)}"
        return None

    def _advice(self, linear: Linear) -> str:
        wanted = np.abs(linear.step() / linear.scales)
        names = " and ".join(np.array(self.problem.variables.names)[wanted > 0.5 * wanted.max()])
        return f"It wants to move mostly {names}: add a prior (--prior), vary less, or check the rows."
