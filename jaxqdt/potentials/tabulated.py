"""A curve through a table of points."""

import os
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy.interpolate import make_interp_spline

from jaxqdt.errors import InputError
from jaxqdt.files.curves import check_curve, read_curve
from jaxqdt.support.arrays import Array

_DEGREE = 5  # a cubic's jumps in the third derivative would limit the propagator's order


def tabulated_curve(
    table: "str | os.PathLike[str] | tuple[Array, Array]",
    *,
    tail_power: float = 6,
    length_unit: str | None = None,
    energy_unit: str | None = None,
) -> Callable[[Array], Array]:
    """V(r) in hartree and bohr, as a JAX function for a `Model` or for `franck_condon`.

    Args:
        table: A file of two columns, or the arrays (r_bohr, V_hartree). V is measured from the dissociation limit.
        tail_power: Beyond the last point V falls as r^-tail_power. Inside the first it rises in a straight line.
        length_unit, energy_unit: The units of a file whose header names none.
    """
    if isinstance(table, tuple | list):
        r, values = check_curve(table[0], table[1], "the table")
    else:
        r, values = read_curve(table, length_unit=length_unit, energy_unit=energy_unit)
    if abs(values[-1]) > 0.2 * abs(values.min()) and abs(values[-1]) > abs(values[-2]):
        raise InputError("the table does not tend to zero at long range. Subtract the dissociation limit from V.")

    # Flattening the tail lets widely spaced outer points be interpolated as well as the close inner ones.
    r_well = r[np.argmin(values)]

    def flattening(r: Array) -> Array:
        return 1 + (r / r_well) ** tail_power

    spline = make_interp_spline(r, values * flattening(r), k=_DEGREE)
    factorials = np.cumprod([1, *range(1, _DEGREE + 1)])
    taylor = np.stack([spline(r[:-1], order) / factorials[order] for order in range(_DEGREE, -1, -1)])
    wall_slope = min((values[1] - values[0]) / (r[1] - r[0]), 0.0)

    def curve(distance: Array) -> Array:
        inside = jnp.clip(distance, r[0], r[-1])
        piece = jnp.clip(jnp.searchsorted(r, inside) - 1, 0, len(r) - 2)
        value = jnp.polyval(jnp.asarray(taylor)[:, piece], inside - jnp.asarray(r)[piece]) / flattening(inside)
        decay = (r[-1] / jnp.maximum(distance, r[-1])) ** tail_power
        return value * decay + wall_slope * jnp.minimum(distance - r[0], 0)

    return curve
