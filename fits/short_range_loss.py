"""The loss parameter y and the phase s of RbCs, recovered from simulated loss rates."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxqdt as qdt

TRUE, NOISE, STEPS = np.array([0.26, 2.5]), 0.05, 150
TEMPERATURES_UK = np.array([0.3, 0.6, 1.0, 1.5, 2.5, 3.5, 6.0, 10.0])

s_wave = qdt.Model(
    lambda r, p: -1.4e5 / r**6, reduced_mass_u=109.9073, identical=True, short_range=qdt.ShortRange(y=0.5, s=1.0)
)
planned = qdt.plan(s_wave, 0.0, (TEMPERATURES_UK[0], TEMPERATURES_UK[-1]))


def log_rates(values: jax.Array) -> jax.Array:
    gas = planned.replace(y=values[0], s=values[1])
    return jnp.log(qdt.total_rates(gas, temperature_uK=TEMPERATURES_UK).k_loss_cm3_s)


@jax.jit
def rates_and_slopes(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    slopes, rates = jax.jacfwd(lambda values: (log_rates(values),) * 2, has_aux=True)(values)
    return rates, slopes


measured = rates_and_slopes(TRUE)[0] + NOISE * np.random.default_rng(0).standard_normal(len(TEMPERATURES_UK))

# At threshold the loss depends on (s - 1)^2 alone, so there is a minimum on each side of s = 1.
for start in ([0.5, 2.0], [0.5, 0.0]):
    optimiser, values = optax.adam(optax.cosine_decay_schedule(0.08, STEPS), b1=0.8, b2=0.9), jnp.array(start)
    state = optimiser.init(values)
    for _ in range(STEPS):
        rates, slopes = rates_and_slopes(values)
        misses, slopes = (rates - measured) / NOISE, slopes / NOISE
        step, state = optimiser.update(2 * misses @ slopes, state)
        values = optax.projections.projection_box(values + step, jnp.array([0.01, -20]), jnp.array([0.99, 20]))
    (y, s), (y_error, s_error) = values, np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    print(
        f"from s = {start[1]}: y = {y:.3f} +- {y_error:.3f}, s = {s:.2f} +- {s_error:.2f}, chi2 = {misses @ misses:.1f}"
    )
