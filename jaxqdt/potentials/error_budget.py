"""How uncertain a potential is for one pair of isotopes.

There are three parts: the covariance of a fit or, without one, the uncertainty of the two scattering lengths; the doubt
in mass scaling, for isotopes that were not measured; and a model error for all that no parameter describes.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxqdt.atoms.isotopes import Isotope, isotope, reduced_mass
from jaxqdt.errors import unknown
from jaxqdt.potentials import isotope_walls
from jaxqdt.potentials.curves import SPINS
from jaxqdt.potentials.library import Potential
from jaxqdt.support.units import MEAN_LENGTH

# The doubt in a curve's phase for each unit of ln(reduced mass). The corrections to mass scaling come to about
# 0.02 radians in potassium, and a model's well adds an error of its own.
MASS_SCALING_RAD = 0.05
_QUADRATURE_POINTS = 4000  # with the step below, good to about one per cent
_WALL_STEP = 2e-5  # hartree / bohr^2


class ErrorBudget(NamedTuple):
    """A field B has the variance J covariance J^T + model_error_G^2, where J is dB / d params[names]."""

    names: tuple[str, ...]
    covariance: np.ndarray  # (name, name), in atomic units
    model_error_G: float
    length_error_bohr: float = 0.0  # of the s-wave background length, which a shift in field does not describe
    g_wave_error_G: float = 0.0  # added for a level of l >= 4, whose rotational energy tests the well's shape


@lru_cache(maxsize=256)
def error_budget(potential: Potential, a: Isotope, b: Isotope) -> ErrorBudget | None:
    """None if the potential says nothing of its uncertainty, or if its fit left a parameter undetermined."""
    stated, record = potential.document.get("uncertainty", {}), potential.document.get("fit")
    anchors = {isotope_walls.pair_name(*map(isotope, stated["atoms"]))} if "atoms" in stated else set()
    if record is not None:
        if "covariance" not in record:
            return None
        names, covariance = _from_fit(potential, a, b)
        measured, listed = isotope_walls.measured_pairs(record), list(potential.document.get("isotope_walls", {}))
        known, model_error = measured | set(listed), record.get("model_error_G", 0.0)
        # Stated lengths still count if the fit left their pair of isotopes with its own walls.
        share = sum(isotope_walls.weights(listed, a, b).get(pair, 0.0) for pair in anchors - measured)
    elif stated:
        names, covariance = [f"wall_{spin}" for spin in SPINS], np.zeros((2, 2))
        known, model_error, share = anchors, stated.get("model_error_G", 0.0), 1.0
    else:
        return None

    scaling = stated.get("mass_scaling_rad", MASS_SCALING_RAD) * _mass_distance(known, a, b)
    for index, spin in enumerate(SPINS):
        phase_variance = (share * _phase_sigma_of_length(potential, spin)) ** 2 + scaling**2
        covariance[index, index] += phase_variance / phase_per_wall(potential, a, b, spin) ** 2
    used = np.flatnonzero(np.diag(covariance))
    others = stated.get("length_error_bohr", 0.0), stated.get("g_wave_error_G", 0.0)
    return ErrorBudget(tuple(names[i] for i in used), covariance[np.ix_(used, used)], float(model_error), *others)


def _from_fit(potential: Potential, a: Isotope, b: Isotope) -> tuple[list[str], np.ndarray]:
    """The covariance of the fit, with every wall shift that acts on a + b gathered into the two common walls."""
    record, parameters = potential.document["fit"], potential.parameters(a, b)
    listed = list(potential.document.get("isotope_walls", {}))
    shares = isotope_walls.weights(listed, a, b) or {isotope_walls.pair_name(a, b): 1.0}
    acts_as = {
        isotope_walls.wall_name(spin, pair): (f"wall_{spin}", shares.get(pair, 0.0))
        for pair in isotope_walls.isotope_pairs(a, b)
        for spin in SPINS
    }
    varied = record["covariance_of"]
    names = list(dict.fromkeys([*(f"wall_{spin}" for spin in SPINS), *(n for n in varied if n not in acts_as)]))
    gather = np.zeros((len(names), len(varied)))
    for column, name in enumerate(varied):
        if name not in parameters:
            raise unknown(f"parameter in fit.covariance_of of {potential.name}", name, parameters)
        target, share = acts_as.get(name, (name, 1.0))
        gather[names.index(target), column] = share
    return names, gather @ np.array(record["covariance"]) @ gather.T


def _phase_sigma_of_length(potential: Potential, spin: str) -> float:
    """From a = abar (1 + cot(phase)), for the isotopes whose lengths are stated."""
    stated = potential.document.get("uncertainty", {})
    if f"a_{spin}_bohr" not in stated:
        return 0.0
    a, b = map(isotope, stated["atoms"])
    length, sigma = stated[f"a_{spin}_bohr"]
    return sigma * phase_per_length(potential, a, b, length)


def _mass_distance(known: set[str], a: Isotope, b: Isotope) -> float:
    """How far a + b lies from the nearest known pair: the changes that its two atoms make in ln(reduced mass)."""
    pairs = isotope_walls.isotope_pairs(a, b)
    own = pairs[isotope_walls.pair_name(a, b)]
    distances = [
        sum(abs(1 / one.mass - 1 / other.mass) for one, other in zip(own, pairs[name], strict=True))
        for name in known & pairs.keys()
    ]
    return reduced_mass(a, b) * min(distances, default=0.0)


def phase_per_length(potential: Potential, a: Isotope, b: Isotope, length: float) -> float:
    """|d phase / d a| in radians per bohr, where the scattering length has this value."""
    mean_length = MEAN_LENGTH * (2 * reduced_mass(a, b) * potential.parameters(a, b)["C6"]) ** 0.25
    return mean_length / ((length - mean_length) ** 2 + mean_length**2)


def phase_per_wall(potential: Potential, a: Isotope, b: Isotope, spin: str) -> float:
    """|d phase / d S| at threshold, semiclassically: the integral of mu (r - r_e)^2 / k over the inner limb."""
    curves, mass = potential.curves(a, b), reduced_mass(a, b)
    r = np.linspace(curves.r_start, curves.r_well[spin], _QUADRATURE_POINTS)
    k_squared = -2 * mass * np.asarray(curves.curve(spin, potential.parameters(a, b), r))
    # A difference of two integrals of k avoids the singularity of 1 / k at the turning point.
    nudge = 2 * mass * _WALL_STEP * (r - curves.r_well[spin]) ** 2
    lower, upper = (np.sqrt(np.maximum(k_squared + sign * nudge, 0)).sum() * (r[1] - r[0]) for sign in (-1, 1))
    return float(upper - lower) / (2 * _WALL_STEP)
