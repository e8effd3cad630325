"""Reading an interpolant on a grid of fields and energies, with its error and the probabilities."""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxqdt._runtime import devices
from jaxqdt._runtime.batching import launch_on_rows, power_of_two
from jaxqdt.interpolation.chebyshev import chebyshev_terms, to_powers
from jaxqdt.interpolation.pieces import holds, locate
from jaxqdt.support.arrays import AnyArray, constant, fold, namespace, squared_modulus
from jaxqdt.sweeps.interpolant import Series
from jaxqdt.sweeps.probabilities import Parts, Probabilities, error_shares, probabilities

CONVERGED = 0.1  # times the accuracy: a cell with less error serves every point, however near a pole or a zero
_CPU_VALUES = 1 << 16  # interpolated at once, which stay in a core's cache
_BYTES_A_VALUE = 256  # at the kernel's peak, with room to spare
_FIELDS_A_LAUNCH = (1 << 10, 1 << 16)  # for a short sweep and a long one
_ENERGIES_A_LAUNCH = (1 << 6, 1 << 12)  # the least and the most
_POINTS_A_LAUNCH = 1 << 18


def read(series: Series, field: AnyArray, energy: AnyArray, accuracy: float, *, strict: bool) -> Probabilities:
    """One program for the whole grid, whose results stay on the device."""
    budget = devices.budget_bytes()
    at_once = _CPU_VALUES if budget is None else power_of_two(budget // _BYTES_A_VALUE)
    return launch_on_rows(read_grid, (series, energy, np.float64(accuracy)), (field,), strict=strict, at_once=at_once)


def read_in_slabs(series: Series, field: AnyArray, energy: AnyArray, accuracy: float) -> Probabilities:
    """The same on the host, in slabs of a few shapes, so that another number of points compiles nothing."""
    columns = int(np.clip(power_of_two(len(energy)), *_ENERGIES_A_LAUNCH)) if len(energy) > 1 else 1
    rows = min(_FIELDS_A_LAUNCH[len(field) > 8 * _FIELDS_A_LAUNCH[0]], _POINTS_A_LAUNCH // columns)
    rows, series = rows if len(field) > 1 else 1, jax.device_put(series)
    whole = Probabilities(
        *(np.empty((len(field), len(energy)), kind) for kind in (complex, float, float, float, float, bool))
    )

    def store(first_row: int, first_column: int, slab: Probabilities) -> None:
        for array, part in zip(whole, slab, strict=True):
            target = array[first_row : first_row + rows, first_column : first_column + columns]
            target[...] = np.asarray(part)[: target.shape[0], : target.shape[1]]

    waiting = []  # the device works on one slab while the last one is copied
    for i in range(0, len(field), rows):
        for j in range(0, len(energy), columns):
            padded = np.resize(field[i : i + rows], rows), np.resize(energy[j : j + columns], columns)
            waiting.append((i, j, read(series, *padded, accuracy, strict=True)))
            if len(waiting) > 1:
                store(*waiting.pop(0))
    store(*waiting.pop())
    return whole


def read_grid(
    series: Series,
    energy: Float[AnyArray, "energy"],
    accuracy: Float[AnyArray, ""],
    field: Float[AnyArray, "field"],
    *,
    strict: bool,
    at_once: int,
) -> Probabilities:
    """Arrays shaped (field, energy). If `strict`, a point is ok only by its own error estimate."""
    coordinate = series.scale.coordinate(energy)
    strip, weights = energy_weights(series, coordinate)
    law = (series.scale.wavenumber(energy) * series.length_scale) ** series.powers[:, None]
    in_range = holds(series.energies, coordinate) & (energy >= 0)

    # Whichever order makes the smaller table comes first.
    table = by_field_term(series)
    is_summed = len(energy) <= len(weights)
    if is_summed:
        table = table @ weights * law
    errors, relative_error = series.errors[:, strip].swapaxes(1, 2) * constant(law), series.relative_error[:, strip]

    def read_rows(field: Float[AnyArray, "row"]) -> Probabilities:
        piece, values = sum_over_field(series, table, field)
        if not is_summed:
            values = (values.real @ weights + 1j * (values.imag @ weights)) * law
        values = values.swapaxes(0, 1)
        sizes = jnp.sqrt(squared_modulus(constant(values)))
        amplitude, denominator, *fluxes = error_shares(errors[piece].swapaxes(0, 1), sizes, series.is_elastic)
        ok = reduce(jnp.maximum, fluxes, amplitude + denominator) <= accuracy
        if not strict:
            ok |= relative_error[piece] <= CONVERGED * accuracy
        return probabilities(Parts(values, ok & in_range & holds(series.fields, field)[:, None]), series.is_elastic)

    return _map_rows(read_rows, field, max(1, at_once // (4 * max(law.size, table[0, 0, 0].size))))


def energy_weights(
    series: Series, coordinate: Float[AnyArray, "energy"]
) -> tuple[AnyArray, Float[AnyArray, "term energy"]]:
    """Each energy's strip, and its weight on every energy term of every strip."""
    _, strips, _, terms, _ = series.coefficients.shape
    strip, unit = locate(series.energies, coordinate)
    weights = (strip == np.arange(strips)[:, None, None]) * chebyshev_terms(unit, terms)
    return strip, weights.reshape(strips * terms, -1)


def read_points(
    series: Series, field: Float[np.ndarray, "point"], coordinate: Float[np.ndarray, "point"]
) -> Complex[np.ndarray, "point component"]:
    """At pairs of field and energy's coordinate, with each component divided by its power of k. NaN outside."""
    fields, row = np.unique(field, return_inverse=True)
    _, strips, _, terms, components = series.coefficients.shape
    summed = sum_over_field(series, by_field_term(series), fields)[1].reshape(-1, components, strips, terms)
    strip, unit = locate(series.energies, coordinate)
    values = np.einsum("pct,tp->pc", summed[row, :, strip], chebyshev_terms(unit, terms))
    return np.where((holds(series.fields, field) & holds(series.energies, coordinate))[:, None], values, np.nan)


def by_field_term(series: Series) -> Float[AnyArray, "piece power 2 component term"]:
    """The real and imaginary parts in powers of the field's coordinate. A series that has converged loses no digits."""
    xp, (pieces, _, terms, _, components) = namespace(series), series.coefficients.shape
    parts = xp.stack([series.coefficients.real, series.coefficients.imag])
    by_power = xp.einsum("zpsnec,nk->pkzcse", parts, to_powers(terms), optimize=True)
    return by_power.reshape(pieces, terms, 2, components, -1)


def sum_over_field(
    series: Series, table: Float[AnyArray, "piece power 2 component column"], field: Float[AnyArray, "row"]
) -> tuple[Int[AnyArray, "row"], Complex[AnyArray, "row component column"]]:
    """Each field's piece, and its values by Horner's rule, which compiles to a single loop as Clenshaw's does not."""
    xp, (piece, unit) = namespace(table, field), locate(series.fields, field)

    def add_powers(summed: AnyArray, rows: AnyArray) -> AnyArray:
        for row in rows[::-1]:
            own = row[piece] if xp is np else row.at[piece].get(mode="promise_in_bounds")
            summed = summed * unit[:, None, None, None] + own
        return summed

    # A loop of two passes keeps XLA from working the whole sum out anew for each of its uses.
    powers = xp.pad(table.swapaxes(0, 1), [(0, table.shape[1] % 2)] + [(0, 0)] * 4)
    summed = fold(add_powers, xp.zeros((len(field), *table.shape[2:])), powers.reshape(2, -1, *powers.shape[1:])[::-1])
    return piece, summed[:, 0] + 1j * summed[:, 1] if xp is np else jax.lax.complex(summed[:, 0], summed[:, 1])


def _map_rows(function: Callable[[AnyArray], Probabilities], field: AnyArray, most_rows: int) -> Probabilities:
    """A slab of fields at a time."""
    slabs = -(-len(field) // most_rows)
    padded = jnp.pad(field, (0, -len(field) % slabs), mode="edge").reshape(slabs, -1)
    stacked = jax.lax.map(jax.checkpoint(function), padded)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(field)], stacked)
