"""The microwaves that give NaCs a wanted scattering length with the least loss, found by optax and then by a scan."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxqdt as qdt

WANTED_BOHR, ENERGY_UK, STEPS = 1000.0, 0.1, 60
LOW, HIGH = np.array([6.0, 0.2]), np.array([12.0, 1.0])  # the Rabi frequency in MHz, and the detuning over it
STIFFNESS = 100.0  # a miss of 10 % in a costs as much as a factor e in the loss

pair = qdt.shielded_molecules("Na23Cs133", rabi_MHz=8, detuning_MHz=5, lmax=12)


def length_and_loss(setting: jax.Array) -> jax.Array:
    """The block of the s wave, which has nearly all the loss at this energy."""
    rabi, ratio = setting
    rates = qdt.total_rates(pair.replace(rabi_MHz=rabi, detuning_MHz=ratio * rabi), energy_uK=ENERGY_UK, ml=0)
    return jnp.stack([rates.scattering_length_bohr.real, rates.k_inel_cm3_s + rates.k_loss_cm3_s])


def cost(place: jax.Array) -> tuple[jax.Array, jax.Array]:
    length, loss = found = length_and_loss(LOW + place * (HIGH - LOW))
    return jnp.log(loss) + STIFFNESS * (length / WANTED_BOHR - 1) ** 2, found


slope = jax.jit(jax.grad(cost, has_aux=True))
optimiser, place = optax.adam(optax.cosine_decay_schedule(0.08, STEPS), b1=0.6, b2=0.7), jnp.array([0.8, 0.6])
state, path = optimiser.init(place), []
for _ in range(STEPS):
    gradient, (length, loss) = slope(place)
    path.append(LOW + place * (HIGH - LOW))
    step, state = optimiser.update(gradient, state)
    place = optax.projections.projection_box(optax.apply_updates(place, step), 0, 1)
rabi, ratio = path[-1]
print(f"optax: Rabi {rabi:.2f} MHz, detuning {ratio * rabi:.2f} MHz, a = {length:.0f} bohr, loss {loss:.3g} cm^3/s")
best = qdt.total_rates(pair.replace(rabi_MHz=rabi, detuning_MHz=ratio * rabi), energy_uK=ENERGY_UK)
print(f"       all projections: loss {best.k_inel_cm3_s + best.k_loss_cm3_s:.3g} cm^3/s, elastic {best.k_el_cm3_s:.3g}")

rabis, ratios = np.linspace(LOW, HIGH, 9).T
forward = jax.jit(length_and_loss)
lengths, losses = np.array([[forward(np.array([x, y])) for y in ratios] for x in rabis]).transpose(2, 0, 1)
for rabi, own_lengths, own_losses in zip(rabis, lengths, losses, strict=True):
    ratio = np.interp(WANTED_BOHR, own_lengths, ratios, left=np.nan, right=np.nan)
    loss = np.exp(np.interp(ratio, ratios, np.log(own_losses)))
    print(f"scan:  Rabi {rabi:5.2f} MHz, detuning {ratio * rabi:5.2f} MHz, loss {loss:.3g} cm^3/s")

figure, panel = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
figure.colorbar(panel.pcolormesh(rabis, ratios, losses.T, norm="log", shading="gouraud"), label="Loss (cm$^3$/s)")
panel.clabel(panel.contour(rabis, ratios, lengths.T, [WANTED_BOHR], colors="white"), fmt="a = %.0f bohr")
panel.plot(*np.transpose(path), ".-", color="#D55E00", linewidth=0.8, clip_on=False)
panel.plot(*path[-1], "*", color="#D55E00", markersize=18, markeredgecolor="white", clip_on=False)
panel.set(xlabel="Rabi frequency (MHz)", ylabel="Detuning / Rabi frequency")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
