"""The posterior of C6 and the two scattering lengths of 39K, sampled with blackjax, beside the Gaussian errors."""

from collections.abc import Callable
from pathlib import Path

import blackjax
import jax
import numpy as np
from matplotlib.figure import Figure

import jaxqdt as qdt
from jaxqdt.fitting.report import Fit

CHAINS, DRAWS, DISCARDED = 4, 500, 20
LABELS = {"C6": "$C_6$ (atomic units)", "a_singlet": "$a_S$ (bohr)", "a_triplet": "$a_T$ (bohr)"}
HERE = Path(__file__).parent


def sample(loss: Callable, best: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Draws (chain, draw, parameter), and which of them diverged. The fit's covariance is the inverse mass matrix."""
    sampler = blackjax.nuts(lambda values: -loss(values), step_size=0.9, inverse_mass_matrix=best.covariance)

    def chain(start: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        def draw(state: tuple, key: jax.Array) -> tuple:
            state, info = sampler.step(key, state)
            return state, (state.position, info.is_divergent)

        return jax.lax.scan(draw, sampler.init(start), jax.random.split(key, DISCARDED + DRAWS))[1]

    # The chains start twice as far apart as the errors suggest, so that their agreement means something.
    starts = np.random.default_rng(0).multivariate_normal(list(best.values.values()), 4 * best.covariance, CHAINS)
    draws, diverged = jax.jit(jax.vmap(chain))(starts, jax.random.split(jax.random.key(0), CHAINS))
    return np.asarray(draws)[:, DISCARDED:], np.asarray(diverged)[:, DISCARDED:]


def corner_plot(draws: np.ndarray, best: Fit, path: Path) -> None:
    centre, sigmas = np.array(list(best.values.values())), np.array(list(best.sigmas.values()))
    figure = Figure(figsize=(8, 7.5), layout="constrained")
    panels, angle = figure.subplots(3, 3, sharex="col"), np.linspace(0, 2 * np.pi, 200)
    for (i, j), panel in np.ndenumerate(panels):
        x = centre[j] + sigmas[j] * np.linspace(-4, 4, 200)
        panel.set(xlim=x[[0, -1]], visible=j <= i)
        panel.ticklabel_format(useOffset=False)
        panel.locator_params(nbins=3)
        if i == j:
            panel.hist(draws[:, i], 30, range=(x[0], x[-1]), density=True, color="#56B4E9", label="NUTS draws")
            gaussian = np.exp(-(((x - centre[i]) / sigmas[i]) ** 2) / 2) / (np.sqrt(2 * np.pi) * sigmas[i])
            panel.plot(x, gaussian, color="#D55E00", label="Gaussian errors of the fit\n(ellipses at 1 and 2 σ)")
            panel.set_yticks([])
        elif j < i:
            panel.plot(draws[:, j], draws[:, i], ".", color="#0072B2", markersize=2, alpha=0.4)
            ellipse = np.linalg.cholesky(best.covariance[np.ix_([j, i], [j, i])]) @ [np.cos(angle), np.sin(angle)]
            for radius in (1, 2):
                panel.plot(*(centre[[j, i], None] + radius * ellipse), color="#D55E00", linewidth=1)
            panel.set_ylim(centre[i] - 4 * sigmas[i], centre[i] + 4 * sigmas[i])
    for index, label in enumerate(LABELS.values()):
        panels[-1, index].set_xlabel(label)
        panels[index, 0].set_ylabel(label if index else "")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="upper right", frameon=False, fontsize=12)
    figure.savefig(path, dpi=110)


rows = [row for row in qdt.read_measurements(HERE / "data/K39.csv") if row.kind == "pole"]
rows = [row for row in rows if row.state_a == row.state_b != "K39:1,0"]  # the two bases of five channels
best = qdt.fit(rows, list(LABELS), model_error_G=0.02)
loss, _ = qdt.make_loss(rows, list(LABELS), start=best.values, model_error_G=0.02)
chains, diverged = sample(loss, best)

draws = chains.reshape(-1, len(LABELS))
r_hat, effective = blackjax.rhat(chains), blackjax.ess(chains)
print(f"chi2 = {best.chi2:.4g} for {best.dof} degrees of freedom; {diverged.sum()} of {len(draws)} draws diverged")
for i, name in enumerate(LABELS):
    print(
        f"{name}: fit {best.values[name]:.4f} +- {best.sigmas[name]:.4f}, posterior {draws[:, i].mean():.4f} +- "
        f"{draws[:, i].std():.4f}, R-hat {r_hat[i]:.3f}, {effective[i]:.0f} effective draws"
    )
corner_plot(draws, best, HERE / "posterior.png")
