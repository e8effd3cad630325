"""The Maxwell-Boltzmann average of an interpolant at one field.

The response's parts are smooth in energy, so the only sharp features of a rate are the poles of S. Those are found
first, and the quadrature crowds its points around each.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import legendre

from jaxqdt._runtime.batching import Cost, map_points, power_of_two
from jaxqdt.interpolation.axis import Axis
from jaxqdt.interpolation.chebyshev import chebyshev_terms
from jaxqdt.interpolation.pieces import Piece, holds
from jaxqdt.interpolation.series_roots import series_roots
from jaxqdt.support.arrays import AnyArray
from jaxqdt.sweeps.interpolant import Series
from jaxqdt.sweeps.probabilities import Parts, probabilities, transition_probability
from jaxqdt.sweeps.reading import by_field_term, sum_over_field

_POLES = 5  # of a strip around which the points are crowded; a strip with more sharp ones is flagged
_SHARP = 0.05  # a pole this near the real axis, in half widths of its strip, would escape the even intervals
_SHARPEST = 1e-12
_GRADES = 12  # intervals on each side of a pole, from its width to _WIDEST
_WIDEST = 0.5
_EVEN_INTERVALS = 8
_GAUSS_POINTS, _GAUSS_WEIGHTS = legendre.leggauss(8)


def averages(
    series: Series, field: Float[AnyArray, "field"], temperature: AnyArray
) -> Float[AnyArray, "field 4 temperature"]:
    """The elastic probability over k, the same for other states and for absorption, and their error.

    Temperatures are in hartree.
    """
    padded = temperature[np.minimum(np.arange(power_of_two(len(temperature))), len(temperature) - 1)]
    strips, components = series.errors.shape[1:]
    cost = Cost(1 if len(series.errors) == 1 else 4, 100_000 * strips * (components + len(padded)), "averaging")
    return map_points(average, (series, padded), (field,), cost)[..., : len(temperature)]


def average(
    series: Series, temperature: Float[AnyArray, "temperature"], field: Float[AnyArray, ""]
) -> Float[AnyArray, "4 temperature"]:
    (piece,), (summed,) = sum_over_field(series, by_field_term(series), field[None])
    strips = summed.reshape(len(summed), len(series.energies.low), -1).swapaxes(0, 1)

    def over_strip(
        strip: Piece, coefficients: Complex[AnyArray, "component term"], relative_error: AnyArray
    ) -> AnyArray:
        def parts_at(unit: AnyArray) -> tuple[AnyArray, AnyArray]:
            energy = series.scale.energy(strip.from_unit(unit))
            law = (series.scale.wavenumber(energy) * series.length_scale) ** series.powers[:, None]
            terms = chebyshev_terms(unit, coefficients.shape[1])
            return jax.lax.complex(coefficients.real @ terms, coefficients.imag @ terms) * law, energy

        axis = Axis(-1, 1, coefficients.shape[1])
        (amplitude, denominator, *_), _ = parts_at(axis.nodes)
        unit, weights, is_resolved = _graded_quadrature(series_roots(axis.coefficients(denominator - 1j * amplitude)))
        values, energy = parts_at(unit)
        found = probabilities(Parts(values, jnp.ones(len(unit), bool)), series.is_elastic)

        # E = (k_unit sinh x)^2 / 2 mu, so that dE / E = 2 dx / tanh x.
        per_log_energy = 2 * weights * strip.slope(unit) / jnp.tanh(strip.from_unit(unit))
        x = energy[:, None] / temperature
        distribution = 2 / np.sqrt(np.pi) * x * jnp.sqrt(x) * jnp.exp(-x)
        distribution *= (per_log_energy / series.scale.wavenumber(energy))[:, None]
        elastic = transition_probability(found.tan_delta) + found.wave_change
        rates = jnp.stack([elastic, found.loss, found.absorption]) @ distribution
        error = jnp.where(is_resolved, jnp.minimum(relative_error, 1.0), 1.0) * rates.sum(axis=0)
        return jnp.vstack([rates, jnp.where(jnp.isfinite(relative_error), error, jnp.inf)])

    is_padding = jnp.append(False, series.energies.low[1:] == series.energies.low[:-1])
    shares = jax.vmap(over_strip)(series.energies, strips, series.relative_error[piece])
    total = jnp.where(is_padding[:, None, None], 0.0, shares).sum(axis=0)
    return total * jnp.where(holds(series.fields, field), 1.0, jnp.nan)


def _graded_quadrature(zeros: Complex[AnyArray, "zero"]) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Gauss points and weights on intervals that shrink towards the Jost function's zeros, and whether that was all."""
    distance = jnp.hypot(zeros.imag, jnp.maximum(jnp.abs(zeros.real) - 1, 0))
    order = jnp.argsort(distance)
    centre, width = zeros.real[order[:_POLES], None], jnp.clip(distance[order[:_POLES], None], _SHARPEST, _WIDEST)
    steps = width / 2 * (2 * _WIDEST / width) ** np.linspace(0, 1, _GRADES + 1)
    around = jnp.clip(jnp.concatenate([centre - steps, centre + steps]), -1, 1).ravel()
    edges = jnp.sort(jnp.append(around, np.linspace(-1, 1, _EVEN_INTERVALS + 1)))
    half = jnp.diff(edges)[:, None] / 2
    points = edges[:-1, None] + half * (_GAUSS_POINTS + 1)
    return points.ravel(), (half * _GAUSS_WEIGHTS).ravel(), (distance < _SHARP).sum() <= _POLES
