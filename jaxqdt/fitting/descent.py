"""The way down to the minimum: optax steps inside a trust region, with the outliers chosen anew before each."""

import dataclasses
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxqdt.fitting.linear import Linear
from jaxqdt.fitting.outliers import without_outliers
from jaxqdt.fitting.problem import Problem, State
from jaxqdt.fitting.rows import names_of

_CONVERGED = 1e-3  # standard deviations from the minimum
_NEAR_ENOUGH = 0.1  # the same, once the noise of the calculation hides any further gain
_LONGEST_STEP = 0.3  # of a variable's scale
_ATTEMPTS = 6  # at one step, each shorter than the last
_UNSEARCHED = 2  # of those attempts: a shorter step costs less than a search for a level that has strayed
_SHRINK, _GROW = 0.3, 2.0
_GOOD_GAIN = 0.5  # of the fall in chi^2 that the linear model promised
_PATIENCE, _LEAST_GAIN = 4, 0.02  # so many steps must together gain this part of what is left to gain
_MOST_CHANGES = 8  # of the set of outliers; after that it stays, so that the fit cannot go round in circles
_MOST_RETIES = 3


@cache
def _lbfgs() -> Any:
    import optax

    method = optax.lbfgs(learning_rate=1.0, memory_size=5, scale_init_precond=False, linesearch=None)
    return optax.GradientTransformation(jax.jit(method.init), jax.jit(method.update))


class _Stepper:
    """An optax optimiser that sees chi^2 / 2 in coordinates whitened by the Jacobian."""

    def __init__(self, optimizer: Any) -> None:
        self.is_default, self.optimizer = optimizer is None, optimizer or _lbfgs()
        self.basis: np.ndarray | None = None

    def propose(self, linear: Linear, radius: float) -> np.ndarray:
        """A step no longer than the radius."""
        damping = linear.damping_for(radius) if self.is_default else 0.0
        # The optimiser's memory belongs to its coordinates, so both are renewed when the curvature has changed.
        if self.basis is None or damping or self._has_drifted(linear, self.basis):
            self.basis = linear.whitening(damping)
            self.whitened = np.zeros(linear.rank)
            self.memory = self.optimizer.init(self.whitened)
        gradient = linear.pulls @ linear.jacobian @ self.basis
        change, self.memory = self.optimizer.update(gradient, self.memory, self.whitened)
        step = self.basis @ np.asarray(change)
        fraction = radius / max(radius, linear.length_of(step))
        self.whitened = self.whitened + fraction * np.asarray(change)
        return fraction * step

    def forget(self) -> None:
        self.basis = None

    def _has_drifted(self, linear: Linear, basis: np.ndarray) -> bool:
        sectors = np.linalg.svd(linear.jacobian @ basis, compute_uv=False)
        tolerance = 0.002 if self.is_default else 0.5
        return basis.shape[1] != linear.rank or bool(np.abs(sectors - 1).max() > tolerance)


class Descent:
    """After `run`: the last state and its linear model, and `failure`, which says why it is not the minimum."""

    def __init__(self, problem: Problem, optimizer: Any, keep_outliers: bool, say: Callable[[str], None]) -> None:
        self.problem, self.keep_outliers, self.say = problem, keep_outliers, say
        self.stepper, self.radius = _Stepper(optimizer), _LONGEST_STEP
        self.state: State | None = None
        self.left_out: set[int] = set()
        self.suspects: list[int] = []  # rows of which one is wrong, though none can be singled out
        self.steps, self.failure = 0, ""
        self._gains: list[float] = []
        self._changes = self._reties = 0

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
            if (state := self._refreshed(state)) is self.state:
                return

    def _screened(self, state: State) -> Linear:
        """The linear model here, with its model error set and its outliers left out."""
        problem, linear = self.problem, self.problem.linear(state)

        def reweigh(linear: Linear) -> Linear:
            return linear.with_model_error_from_scatter(problem.model_error)

        if self.keep_outliers or self._changes >= _MOST_CHANGES:
            linear = linear.keeping([i for i, row in enumerate(state.rows) if row in self.left_out], False)
            return reweigh(linear) if problem.estimates_model_error else linear
        linear, suspects = without_outliers(linear, reweigh if problem.estimates_model_error else None)
        left_out = {row for row, kept in zip(state.rows, linear.kept, strict=False) if not kept}
        if left_out != self.left_out:
            self._changes, self._gains = self._changes + 1, []
            self.stepper.forget()
        self.left_out, self.suspects = left_out, [state.rows[entry] for entry in suspects]
        return linear

    def _refreshed(self, state: State) -> State:
        """At a minimum, look again for the levels of stray rows, and take the thermal averages."""
        stray = self.left_out | (set(range(len(self.problem.rows))) - set(state.rows))
        if stray and self.steps and self._reties < _MOST_RETIES:
            self._reties += 1
            if (retied := self.problem.retied(state, stray)) is not state:
                return retied
        return self.problem.corrected(state)

    def _step(self, state: State, linear: Linear) -> State | None:
        """A better state, or None with the reason in `failure`."""
        recent = self._gains[-_PATIENCE:]
        if len(recent) == _PATIENCE and sum(recent) < _LEAST_GAIN * linear.distance_to_minimum**2:
            self.failure = f"its last {_PATIENCE} steps lowered chi2 by only {sum(recent):.2g}. {self._advice(linear)}"
            return None
        for attempt in range(_ATTEMPTS):
            step = self.stepper.propose(linear, self.radius)
            trial = self._moved(state, step, search=attempt >= _UNSEARCHED)
            if trial is not None and (trial.rows != state.rows or not self.stepper.is_default):
                return trial
            if trial is not None:
                promised = linear.gain(linear.misses + linear.slopes @ step)
                trial, gain = self._bent_back(trial, linear, step, promised)
                if gain > _GOOD_GAIN * promised:
                    self.radius = min(_LONGEST_STEP, max(self.radius, _GROW * linear.length_of(step)))
                if gain > 0:
                    self._gains.append(gain)
                    return trial
            self.radius = _SHRINK * linear.length_of(step)
            self.stepper.forget()
        self.radius = _LONGEST_STEP
        if trial is None:
            self.failure = f"even its shortest step loses a level or leaves the physical range. {self._advice(linear)}"
        else:
            worst = self.problem.rows[state.rows[np.abs(linear.pulls[: len(state.rows)]).argmax()]]
            self.failure = f"no step lowers chi2, and {names_of([worst])} fits worst. {self._advice(linear)}"
        return None

    def _moved(self, state: State, step: np.ndarray, *, search: bool) -> State | None:
        trial = self.problem.move(state, step, search=search)
        if trial is None and self.left_out:  # the level of a row that is left out must not hold the fit back
            needed = [assignment for assignment in state.assignments if assignment.row not in self.left_out]
            return self.problem.move(state._replace(assignments=needed), step, search=search)
        return trial

    def _bent_back(self, trial: State, linear: Linear, step: np.ndarray, promised: float) -> tuple[State, float]:
        """A straight step climbs the side of a curved valley. A second, with the same slopes, returns to the floor."""
        misses = self.problem.misses(trial, trial.x, trial.positions)
        gain = linear.gain(misses)
        if gain > _GOOD_GAIN * promised:
            return trial, gain
        unexpected = dataclasses.replace(linear, misses=misses - linear.misses - linear.slopes @ step)
        back = unexpected.step(max(linear.damping_for(self.radius), unexpected.damping_for(linear.length_of(step))))
        second = self.problem.move(trial, back, search=False)
        if second is None:
            return trial, gain
        second_gain = linear.gain(self.problem.misses(second, second.x, second.positions))
        return (second, second_gain) if second_gain > gain else (trial, gain)

    def _advice(self, linear: Linear) -> str:
        wanted = np.abs(linear.step() / linear.scales)
        names = " and ".join(np.array(self.problem.variables.names)[wanted > 0.5 * wanted.max()])
        return f"It wants to move mostly {names}: add a prior (--prior), vary less, or check the rows."
