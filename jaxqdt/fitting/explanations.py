"""What a row that fits nothing might be instead.

Each common slip is undone in turn, and the row so corrected is looked for on the fitted potential.
"""

import dataclasses
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxqdt.atoms.states import State as AtomicState
from jaxqdt.atoms.states import feels_field, parse_state, states_of
from jaxqdt.errors import CalculationError, InputError
from jaxqdt.files.measurements import Measurement
from jaxqdt.fitting.problem import Problem
from jaxqdt.fitting.rows import models_of, pairs_of, wave_of
from jaxqdt.fitting.tracking import Tracker
from jaxqdt.potentials import notices
from jaxqdt.support.limits import MAX_FIELD_G
from jaxqdt.systems.system import System

_MOST_STATE_PAIRS = 12  # each costs a search
_MOST_SHOWN = 2
_FEATURES = {"pole": "pole", "zero": "zero crossing", "binding": "level", "shift": "shift"}


class Guess(NamedTuple):
    words: str
    row: Measurement


def explain(problem: Problem, shifts: np.ndarray, number: int, tolerance_G: float) -> list[str]:
    """The corrections that bring this row within the tolerance of the fitted potential, the closest first."""
    row = problem.rows[number]
    if row.kind not in _FEATURES or not problem.has_fields:
        return []
    rounds = [[*_other_kind(row, problem.systems[number]), *_other_numbers(row)]]
    if not problem.is_model and feels_field(row.state_a, row.state_b):
        rounds += [list(_other_states(row, problem.rows)), list(_other_waves(row, problem.systems[number]))]
    for guesses in rounds:  # the cheapest first
        if found := _matches(problem, shifts, number, guesses, tolerance_G):
            return found[:_MOST_SHOWN]
    return []


def _matches(problem: Problem, shifts: np.ndarray, number: int, guesses: list[Guess], tolerance_G: float) -> list[str]:
    given, possible = problem.systems[number], []
    systems: list[System] = []
    for guess in guesses:
        try:
            with notices.silenced():
                systems += (
                    models_of([guess.row], given)
                    if problem.is_model
                    else pairs_of([guess.row], given.hamiltonian.potential)
                )
            possible.append(guess)
        except InputError:
            continue  # symmetry forbids this collision

    if not possible:
        return []
    try:
        rows, moved = [guess.row for guess in possible], problem.variables.moved
        assignments = Tracker(rows, systems, moved, shifts, tolerance_G, problem.settings).anchor(shifts, search=False)
    except (CalculationError, InputError):
        return []  # a guess that cannot be calculated explains nothing
    return [
        f"{possible[assignment.row].words}, computed at {assignment.position.real:.3f} G"
        for assignment in sorted(assignments, key=lambda assignment: abs(assignment.miss))
        if not assignment.in_kappa
    ]


def _other_kind(row: Measurement, system: System) -> Iterator[Guess]:
    if row.kind in ("pole", "zero") and wave_of(system) == 0:
        kind = "zero" if row.kind == "pole" else "pole"
        yield Guess(f"a {_FEATURES[kind]} and not a {_FEATURES[row.kind]}", dataclasses.replace(row, kind=kind))


def _other_numbers(row: Measurement) -> Iterator[Guess]:
    for field in _transposed(row.field_G):
        if field < MAX_FIELD_G / 10:
            yield Guess(f"{field:.9g} G with two digits swapped", dataclasses.replace(row, field_G=field))
    if row.field_G < MAX_FIELD_G / 1000:
        yield Guess("a field in mT", dataclasses.replace(row, field_G=10 * row.field_G))
    if row.kind == "shift" and row.energy_MHz:
        yield Guess("a shift of the other sign", dataclasses.replace(row, energy_MHz=-row.energy_MHz))
    if row.kind == "binding" and row.energy_MHz:
        for energy in _transposed(-row.energy_MHz):
            yield Guess(f"{-energy:.9g} MHz with two digits swapped", dataclasses.replace(row, energy_MHz=-energy))
        yield Guess("an energy in a unit 1000 times smaller", dataclasses.replace(row, energy_MHz=row.energy_MHz / 1e3))


def _transposed(value: float) -> list[float]:
    """The numbers that differ by a swap of neighbouring digits, leaving leading zeros where they are."""
    text = f"{value:.9f}".rstrip("0")
    places = [i for i, digit in enumerate(text) if digit.isdigit() and text[: i + 1].strip("0.")]
    swapped = []
    for i, j in zip(places, places[1:], strict=False):
        if text[i] != text[j]:
            swapped.append(float(text[:i] + text[j] + text[i + 1 : j] + text[i] + text[j + 1 :]))
    return swapped


def _other_states(row: Measurement, sheet: list[Measurement]) -> Iterator[Guess]:
    """Each state may be its neighbour in energy, the one with m of the other sign, or any that the sheet names."""
    a, b = parse_state(row.state_a), parse_state(row.state_b)
    named = {parse_state(state) for other in sheet for state in (other.state_a, other.state_b)}

    def distances(state: AtomicState) -> dict[AtomicState, int]:
        ladder = states_of(state.atom)
        steps = {other: abs(i - ladder.index(state)) for i, other in enumerate(ladder)}
        steps[AtomicState(state.atom, state.f, -state.m)] = 1 if state.m else 0
        return {other: step for other, step in steps.items() if step <= 1 or other in named}

    from_a, from_b = distances(a), distances(b)
    pairs = sorted(product(from_a, from_b), key=lambda pair: from_a[pair[0]] + from_b[pair[1]])
    distinct: dict[frozenset[AtomicState], tuple[AtomicState, AtomicState]] = {}
    for pair in pairs:
        distinct.setdefault(frozenset(pair), pair)
    for one, other in list(distinct.values())[1 : 1 + _MOST_STATE_PAIRS]:
        words = f"the {_FEATURES[row.kind]} of {one.letter} + {other.letter} ({one} + {other})"
        yield Guess(words, dataclasses.replace(row, state_a=str(one), state_b=str(other)))


def _other_waves(row: Measurement, system: System) -> Iterator[Guess]:
    if row.kind != "pole":
        return
    wave = wave_of(system)
    if row.lmax is None:
        for l in {0, 1, 2} - {wave}:
            yield Guess(f"a resonance with l = {l}", dataclasses.replace(row, l=l, ml=None))
    else:
        for ml in set(range(wave + 1)) - {abs(row.ml or 0)}:
            yield Guess(f"the component with ml = {ml}", dataclasses.replace(row, ml=ml))
