"""The microwaves that give NaCs a wanted scattering length with the least loss, found by optax and then by a scan."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxqdt as qdt

WANTED_BOHR, ENERGY_UK, STEPS = 1000.0, 0.1, 30
LOW, HIGH = np.array([6.0, 0.2]), np.array([12.0, 1.0])  # the Rabi frequency in MHz, and the detuning over it

pair = qdt.shielded_molecules("Na23Cs133", rabi_MHz=8, detuning_MHz=5, lmax=12)


def length_and_loss(setting: jax.Array) -> jax.Array:
    """In the block of the s wave."""
    rabi, ratio = setting
    rates = qdt.total_rates(pair.replace(rabi_MHz=rabi, detuning_MHz=ratio * rabi), energy_uK=ENERGY_UK, ml=0)
    return jnp.stack([rates.scattering_length_bohr.real, rates.k_inel_cm3_s + rates.k_loss_cm3_s])


@jax.jit
def values_and_slopes(setting: jax.Array) -> tuple[jax.Array, jax.Array]:
    slopes, values = jax.jacfwd(lambda setting: (length_and_loss(setting),) * 2, has_aux=True)(setting)
    return values, slopes


# optax descends along the line of constant a, and a step of Newton's in the detuning keeps it on the wanted one.
optimiser, setting = optax.adam(optax.cosine_decay_schedule(0.6, STEPS), b1=0.5), jnp.array([11.0, 0.7])
state, path = optimiser.init(setting[0]), []
for _ in range(STEPS):
    (length, loss), (length_slopes, loss_slopes) = values_and_slopes(setting)
    path.append(setting)
    along_line = jnp.array([1, -length_slopes[0] / length_slopes[1]])
    step, state = optimiser.update(loss_slopes @ along_line / loss, state)
    setting += step * along_line + jnp.array([0, (WANTED_BOHR - length) / length_slopes[1]])
rabi, ratio = path[-1]
print(f"optax: Rabi {rabi:.2f} MHz, detuning {ratio * rabi:.2f} MHz, a = {length:.0f} bohr, loss {loss:.3g} cm^3/s")

rabis, ratios = np.linspace(LOW, HIGH, 9).T
grid = pair.replace(rabi_MHz=rabis[:, None], detuning_MHz=rabis[:, None] * ratios)
scan = qdt.total_rates(grid, energy_uK=ENERGY_UK, ml=0)
lengths, losses = scan.scattering_length_bohr.real, scan.k_inel_cm3_s + scan.k_loss_cm3_s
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
