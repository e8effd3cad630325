"""Each differentiable function, and the seeded draw of the ways in which it is differentiated."""

import random
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

import jaxqdt as qdt
from jaxqdt._runtime.batching import map_points
from jaxqdt.solver import solver
from jaxqdt.solver.matching.mqdt import as_inner_solution
from jaxqdt.solver.propagation.outward import propagate_outward
from jaxqdt.support.arrays import fused, namespace
from jaxqdt.sweeps import sweep


class Collision(NamedTuple):
    """A system with one resonance in its window, and a field between that and its zero crossing."""

    system: object
    driven: object  # the same after an rf photon
    window: tuple[float, float]
    field: float
    along: dict[str, tuple[float, float]]  # a range in which that resonance passes this field
    steps: dict[str, float]  # of the parameters that are differentiated


class Inputs(NamedTuple):
    """What a function of the table is given. The first three carry derivatives."""

    system: object
    field: object
    energy: object
    fixed: Collision


def _rubidium(other, keep):
    """A few of the channels are enough for an exit, a change of wave and closed channels of both waves."""
    kept = [tuple(f"Rb85:{state}" for state in pair) for pair in keep]
    return qdt.Pair("Rb85:2,-2", f"Rb85:{other}", potential="Rb2-unretarded", lmax=2, keep=kept)


@cache
def collision(spin_spin):
    if spin_spin:
        pair = _rubidium("2,-2", [("2,-2", "2,-1"), ("3,-2", "3,-2")])
        driven = _rubidium("2,-1", [("2,-2", "2,-2"), ("3,-2", "3,-1")])
        along, steps = {"C8": (574_500.0, 575_600.0)}, {"C6": 1e-3, "wall_triplet": 3e-10, "spin_orbit": 1e-2}
        return Collision(pair, driven, (250.0, 254.0), 253.0, along, steps)
    model = qdt.two_channel_rb85()
    along, steps = {"delta_mu_MHz_per_G": (-3.2, -3.0)}, {"C6": 1e-3, "coupling": 1e-4, "threshold_MHz": 0.03}
    return Collision(model, model.replace(coupling=0.19), (150.0, 170.0), 162.0, along, steps)


@cache
def planned(spin_spin):
    return qdt.plan(collision(spin_spin).system, collision(spin_spin).window, (0.5, 1.0))


def excited(r):
    return 1e-4 * (1 - jnp.exp(-(r - 30) / 5)) ** 2 - 1e-4


# For each function: its call, and the results that are compared.
FUNCTIONS = {
    "scatter": (lambda x: qdt.scatter(*x[:3]), "scattering_length_bohr phase_shift T2 k_el_cm3_s k_inel_cm3_s"),
    "total_rates": (lambda x: qdt.total_rates(*x[:3], ml=0), "sigma_el_cm2 k_inel_cm3_s"),
    "thermal_rates": (lambda x: qdt.thermal_rates(*x[:3]), "k_el_cm3_s k_inel_cm3_s"),
    "resonances": (
        lambda x: qdt.resonances(x.system, x.fixed.window, x.energy),
        "field_G strength_bohr_G zero_G r_star_bohr",
    ),
    "resonances-along": (lambda x: qdt.resonances(x.system, x.field, x.energy, along=x.fixed.along), "position width"),
    "bound_levels": (
        lambda x: qdt.bound_levels(x.system, x.field, depth_MHz=50),
        "energy_MHz closed_fraction moment_MHz_per_G",
    ),
    "fields_where": (lambda x: qdt.fields_where(x.system, x.field - 60, x.fixed.window, x.energy), ""),
    "effective_range": (lambda x: qdt.effective_range(x.system, x.field), ""),
    "adiabatic_curves": (lambda x: qdt.adiabatic_curves(x.system, [9.0, 20.0], x.field), "energy_MHz"),
    "matrices": (lambda x: qdt.matrices(*x[:3]), "K R"),
    "wavefunction": (lambda x: qdt.wavefunction(*x[:3]), "closed_fraction"),
    "franck_condon": (lambda x: qdt.franck_condon(x.system, excited, x.field, x.energy, v=0), "factor_per_MHz"),
    "rf_spectrum": (
        lambda x: qdt.rf_spectrum(x.system, x.fixed.driven, x.fixed.field, 0.1 * x.energy),
        "density_per_MHz binding_MHz",
    ),
}
# These results are differences themselves, and have fewer digits to spare. Two are second differences.
LONGER_STEPS = {"resonances": 20, "effective_range": 10, "resonances-along": 30}
TOLERANCES = dict.fromkeys(FUNCTIONS, 1e-6) | {"effective_range": 2e-5, "resonances-along": 2e-5}


class Way(NamedTuple):
    reverse: bool
    plan: bool
    spin_spin: bool

    def __str__(self):
        words = ("forward", "reverse"), ("system", "plan"), ("model", "spin-spin")
        return "-".join(pair[choice] for pair, choice in zip(words, self, strict=True))


def ways_of(name):
    """Two ways, in which the function meets both sides of all three choices. The seed decides which has the plan.

    The mode goes with the system, so that the functions share their compiled derivatives.
    """
    plan = random.Random(name).random() < 0.5
    return Way(reverse=False, plan=plan, spin_spin=False), Way(reverse=True, plan=not plan, spin_spin=True)


def results_of(name, inputs):
    call, results = FUNCTIONS[name]
    found = call(inputs)
    return row(*[getattr(found, result) for result in results.split()] or [found])


def as_function(name, way):
    """The results as one real row, as a function of a row of inputs. Also that row, and a step for each input."""
    fixed = collision(way.spin_spin)
    system = planned(way.spin_spin) if way.plan else fixed.system

    def function(x):
        *values, field, energy = x
        moved = system.replace(**dict(zip(fixed.steps, values, strict=True)))
        return results_of(name, Inputs(moved, field, energy, fixed))

    start = [*(system.params[name] for name in fixed.steps), fixed.field, 0.7]
    return function, np.array(start), np.array([*fixed.steps.values(), 2e-3, 2e-3]) * LONGER_STEPS.get(name, 1)


@fused()
def row(*arrays):
    """The real and imaginary parts of every entry."""
    xp = namespace(arrays)
    whole = xp.concatenate([xp.ravel(array) for array in arrays])
    return xp.concatenate([whole.real, whole.imag]) if xp.iscomplexobj(whole) else whole


def assert_derivative(function, x, steps, *, reverse, tolerance=1e-6):
    """Against a central difference of fourth order, along a direction in which every input takes about its step."""
    x, direction = np.array(x, float), steps * np.random.default_rng(0).uniform(0.5, 1.0, len(steps))
    values = np.array([function(x + n * direction) for n in (-2, -1, 1, 2)])
    expected = np.array([1, -8, 8, -1]) @ values / 12
    assert np.isfinite(expected).all() and expected.any()
    # A result that hardly moves is judged by its rounding errors instead.
    scale = np.abs(expected) + 1e-6 * np.abs(values[0]) + 1e-300
    if reverse:
        weights = np.where(values[0] == 0, 0, np.cos(np.arange(len(scale))) / scale)
        (gradient,) = jax.vjp(function, x)[1](weights)
        np.testing.assert_allclose(gradient @ direction, weights @ expected, rtol=0, atol=tolerance)
    else:
        _, change = jax.jvp(function, (x,), (direction,))
        np.testing.assert_allclose(change / scale, expected / scale, rtol=0, atol=tolerance)


def _short_range_without_the_rule(zone, channels, point, **options):
    return as_inner_solution(*propagate_outward(zone, channels, point, **options)[:2])


@contextmanager
def plain_autodiff():
    """Within this block the scans themselves are differentiated, and no derivative comes from the integral."""
    launched = set()

    def launch(kernel, *arguments, **options):
        launched.add(kernel.__name__)
        return map_points(kernel, *arguments, **options)

    with (
        patch.object(sweep, "rule_serves", lambda solver, points: False),
        patch.multiple(solver, short_range=_short_range_without_the_rule, map_points=launch),
    ):
        yield
    assert _short_range_without_the_rule.__name__ in launched
