"""Rough places of the levels at any field of an interpolant below threshold, in arrays of fixed shape."""

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Complex, Float

from jaxqdt._runtime.batching import Cost, map_points
from jaxqdt.interpolation.pieces import Piece, holds
from jaxqdt.interpolation.series_roots import series_roots
from jaxqdt.support.arrays import AnyArray, constant
from jaxqdt.sweeps.interpolant import Series
from jaxqdt.sweeps.reading import by_field_term, sum_over_field

_NEAR_AXIS = 0.05  # in half widths of a strip; a root farther off is too broad to be a level
_REAL = 1e-9  # the same for a root that lies off the axis by rounding alone
_TRUSTED = 1e-4  # the error of a cell up to which it has every level


def kappa_guesses(
    series: Series, field: Float[AnyArray, "field"], slots: int
) -> tuple[Complex[AnyArray, "field slot"], Bool[AnyArray, "field"]]:
    """Deepest first, with NaN in the slots left over, and whether each field's list is complete."""
    cost = Cost(4, 100_000 * series.relative_error.shape[1], "placing levels")
    return map_points(_guesses, (constant(series),), (constant(field),), cost, slots=slots)


def _guesses(series: Series, field: Float[AnyArray, ""], *, slots: int) -> tuple[AnyArray, AnyArray]:
    (piece,), (summed,) = sum_over_field(series, by_field_term(series), field[None])
    roots = jax.vmap(series_roots)(summed[1].reshape(len(series.energies.low), -1))
    is_new = jnp.append(True, series.energies.low[1:] != series.energies.low[:-1])
    is_level = (roots.real >= -1) & (roots.real < 1) & (jnp.abs(roots.imag) < _NEAR_AXIS) & is_new[:, None]
    roots = jnp.where(jnp.abs(roots.imag) < _REAL, roots.real, roots)
    kappa = series.scale.k_unit * jnp.sinh(Piece(*(part[:, None] for part in series.energies)).from_unit(roots))
    kappa = jnp.append(jnp.where(is_level, kappa, jnp.nan).ravel(), jnp.full(slots, jnp.nan))
    is_complete = (
        (series.relative_error[piece] < _TRUSTED).all() & holds(series.fields, field) & (is_level.sum() <= slots)
    )
    return kappa[jnp.argsort(-jnp.nan_to_num(kappa.real, nan=-1.0))[:slots]], is_complete
