"""Scripts as a user would write them, for `checkouts` to time.

Another checkout runs this file too, so it may use only the names that jaxqdt has released.
"""

import sys
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxqdt as qdt

_SHOWN = 100  # lengths that are printed, by which two checkouts are compared


def _rubidium(lmax: int | None = None) -> qdt.Pair:
    return qdt.Pair("Rb85:2,-2", "Rb85:2,-2", lmax=lmax, potential="Rb2-unretarded")


def planned_sweep(lmax: int | None, fields: int) -> jax.Array:
    plan = qdt.plan(_rubidium(lmax), field_G=(1, 1000), energy_uK=(1e-3, 1e-3))
    return jax.jit(lambda field: qdt.scatter(plan, field).scattering_length_bohr)(jnp.linspace(1, 1000, fields))


def grid() -> jax.Array:
    pair = qdt.Pair("Rb87:1,-1", "Rb85:2,-2", l=2, potential="Rb2-unretarded")
    return qdt.scatter(pair, np.linspace(418, 425, 1000), np.linspace(1, 100, 1000)).scattering_length_bohr


def slope_in_c6() -> jax.Array:
    pair = _rubidium()

    def mean_length(c6: float) -> jax.Array:
        return qdt.scatter(pair.replace(C6=c6), np.linspace(170, 210, 100)).scattering_length_bohr.real.mean()

    return jax.grad(mean_length)(float(pair.params["C6"]))


CALLS: dict[str, Callable[[], jax.Array]] = {
    "plan": partial(planned_sweep, None, 1_000_000),
    "plan-lmax": partial(planned_sweep, 2, 10_000),
    "grid": grid,
    "gradient": slope_in_c6,
}

if __name__ == "__main__":
    values = np.ravel(CALLS[sys.argv[1]]()).real
    print("value", *values[:: max(1, values.size // _SHOWN)], sep="\n")
