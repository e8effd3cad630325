"""How uncertain a potential is for one pair of isotopes.

There are three parts: the covariance of a fit or, without one, the uncertainty of the scattering lengths; the error of
mass scaling, for isotopes that were not measured; and a model error for all that no parameter describes. The last two
are errors in the phase of each curve, so each level has them in proportion to the time that it spends at short range.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxqdt.atoms.isotopes import Isotope, isotope, reduced_mass
from jaxqdt.errors import InputError, unknown
from jaxqdt.potentials import isotope_walls
from jaxqdt.potentials.library import Potential
from jaxqdt.potentials.priors import priors_for
from jaxqdt.support.units import MEAN_LENGTH

# The error in a curve's phase for each unit of ln(reduced mass). The corrections to mass scaling come to about
# 0.02 radians in potassium, and a model's well adds an error of its own.
MASS_SCALING_RAD = 0.05
_QUADRATURE_POINTS = 4000  # with the step below, good to about one per cent
_WALL_STEP = 2e-5  # hartree / bohr^2


class Curve(NamedTuple):
    """A curve, and the names of its scattering length and of the parameter that moves its wall."""

    spin: str
    length: str
    wall: str


class ErrorBudget(NamedTuple):
    """A prediction has the variance J (covariance + wall_errors^2) J^T, where J is its derivative in the parameters."""

    names: tuple[str, ...]
    covariance: np.ndarray  # (name, name), in atomic units
    wall_errors: tuple[tuple[str, float], ...] = ()  # the model error, as a sigma of each wall
    model_error_G: float = 0.0  # what that gives a typical feature
    length_error_bohr: float = 0.0  # added to the s-wave length, where no parameter moves its background enough
    g_wave_error_G: float = 0.0  # added for a level of l >= 4, whose rotational energy tests the well's shape

    @property
    def field_error_G(self) -> float:
        """The model error of a `Model`, which has no walls to carry it. It is added to the errors of fields."""
        return 0.0 if self.wall_errors else self.model_error_G


def curves_of(potential: Potential) -> list[Curve]:
    return [Curve(spin, isotope_walls.length_name(spin), isotope_walls.wall_name(spin)) for spin in potential.spins]


@lru_cache(maxsize=256)
def error_budget(potential: Potential, a: Isotope, b: Isotope) -> ErrorBudget | None:
    """None if the potential says nothing of its uncertainty, or if its fit left a parameter undetermined."""
    stated, record = potential.document.get("uncertainty", {}), potential.document.get("fit")
    curves, anchors = curves_of(potential), _anchors(stated)
    if record is not None:
        if "covariance" not in record:
            return None
        names, covariance = _from_fit(potential, a, b)
        measured, listed = isotope_walls.measured_pairs(record), list(potential.document.get("isotope_walls", {}))
        known = measured | set(listed)
        # Stated lengths still count if the fit left their pair of isotopes with its own walls.
        share = sum(isotope_walls.weights(listed, a, b).get(pair, 0.0) for pair in anchors - measured)
    elif stated:
        names, covariance = [curve.wall for curve in curves], np.zeros((len(curves), len(curves)))
        known, share, record = anchors, 1.0, {}
    else:
        return None

    scaling, source = _scaling_error(stated, known, a, b), record or stated
    wall_errors = []
    for index, (curve, model_error) in enumerate(zip(curves, _model_errors_rad(potential, source), strict=True)):
        is_in_fit = curve.length in record.get("held", {})
        of_length = 0.0 if is_in_fit else share * _phase_sigma_of_length(potential, stated, curve)
        slope = phase_per_wall(potential, a, b, curve.spin)
        covariance[index, index] += (of_length**2 + scaling**2) / slope**2
        wall_errors += [(curve.wall, model_error / slope)] * bool(model_error)
    used = np.flatnonzero(np.diag(covariance))
    return ErrorBudget(
        tuple(names[i] for i in used),
        covariance[np.ix_(used, used)],
        tuple(wall_errors),
        *(
            float(source.get("model_error_G", 0.0)),
            stated.get("length_error_bohr", 0.0),
            stated.get("g_wave_error_G", 0.0),
        ),
    )


def prior_sigmas(potential: Potential, a: Isotope, b: Isotope) -> dict[str, float]:
    """What is known before a fit: the sigmas of the tail's parameters, and of each length's phase in radians."""
    table, stated, values = priors_for(potential), potential.document.get("uncertainty", {}), potential.parameters(a, b)
    sigmas = {name: part * abs(values[name]) for name, part in table["fractions"].items() if values.get(name)}
    for curve in curves_of(potential):
        source = stated if f"{curve.length}_bohr" in stated else table
        of_length = _phase_sigma_of_length(potential, source, curve) or table["phase_rad"]
        sigmas[curve.length] = float(np.hypot(of_length, _scaling_error(stated, _anchors(source), a, b)))
    return sigmas


def _anchors(stated: Mapping[str, Any]) -> set[str]:
    """The pair of isotopes whose lengths are stated, if there is one."""
    return {isotope_walls.pair_name(*map(isotope, stated["atoms"]))} if "atoms" in stated else set()


def _scaling_error(stated: Mapping[str, Any], known: set[str], a: Isotope, b: Isotope) -> float:
    return stated.get("mass_scaling_rad", MASS_SCALING_RAD) * _mass_distance(known, a, b)


def _model_errors_rad(potential: Potential, source: Mapping[str, Any]) -> list[float]:
    """For each curve. One that is stated in gauss is that of a typical feature of these elements."""
    count = len(curves_of(potential))
    if "model_error_rad" in source:
        if len(source["model_error_rad"]) != count:
            raise InputError(f"model_error_rad of {potential.name} needs one number for each of its {count} curves.")
        return source["model_error_rad"]
    typical = priors_for(potential).get("gauss_per_radian", [np.inf] * count)
    return [source.get("model_error_G", 0.0) / slope for slope in typical]


def _from_fit(potential: Potential, a: Isotope, b: Isotope) -> tuple[list[str], np.ndarray]:
    """The covariance of the fit, with every wall shift that acts on a + b gathered into the common walls."""
    record, parameters = potential.document["fit"], potential.parameters(a, b)
    listed = list(potential.document.get("isotope_walls", {}))
    shares = isotope_walls.weights(listed, a, b) or {isotope_walls.pair_name(a, b): 1.0}
    acts_as = {
        isotope_walls.wall_name(curve.spin, pair): (curve.wall, shares.get(pair, 0.0))
        for pair in isotope_walls.isotope_pairs(a, b)
        for curve in curves_of(potential)
    }
    varied = record["covariance_of"]
    names = list(
        dict.fromkeys([*(curve.wall for curve in curves_of(potential)), *(n for n in varied if n not in acts_as)])
    )
    gather = np.zeros((len(names), len(varied)))
    for column, name in enumerate(varied):
        if name not in parameters:
            raise unknown(f"parameter in fit.covariance_of of {potential.name}", name, parameters)
        target, share = acts_as.get(name, (name, 1.0))
        gather[names.index(target), column] = share
    return names, gather @ np.array(record["covariance"]) @ gather.T


def _phase_sigma_of_length(potential: Potential, stated: Mapping[str, Any], curve: Curve) -> float:
    """From a = abar (1 + cot(phase)), for the isotopes whose lengths are stated."""
    if f"{curve.length}_bohr" not in stated:
        return 0.0
    a, b = map(isotope, stated["atoms"])
    length, sigma = stated[f"{curve.length}_bohr"]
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
