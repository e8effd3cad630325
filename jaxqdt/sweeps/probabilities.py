"""A response by components, and the scattering probabilities that follow from them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxqdt.solver.matching.response import Response
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, constant, fused, namespace, not_negative, reshaped, squared_modulus
from jaxqdt.support.flagging import blanked
from jaxqdt.systems.hamiltonian import Hamiltonian

_LOSS_LENIENCE = 100.0  # rates of loss and of a change of wave are held to a looser standard than tan(delta)
# A weaker one need only be right to this size: exits in units of sqrt|amplitude denominator|, absorption in its square.
_LEAST_WAVE_CHANGE, _LEAST_LOSS, _LEAST_ABSORBED = 1e-2, 1e-4, 1e-11


class Parts(NamedTuple):
    """The entrance amplitude and the denominator, then both without the Green's function if that is on.

    The absorbed flux follows if there is any, and the exits come last.
    """

    values: Complex[AnyArray, "component *points"]
    resolved: Bool[AnyArray, "*points"]


class Probabilities(NamedTuple):
    """The arrays of a `Scattering`."""

    tan_delta: Complex[AnyArray, "*points"]
    loss: Float[AnyArray, "*points"]
    wave_change: Float[AnyArray, "*points"]
    absorption: Float[AnyArray, "*points"]
    green_shift: Float[AnyArray, "*points"]
    ok: Bool[AnyArray, "*points"]

    def served(self, ok: Bool[AnyArray, "*points"]) -> "Probabilities":
        """With NaN at the points that are not ok."""
        tan_delta, loss, wave_change, absorption, shift = (blanked(array, ok) for array in self[:-1])
        return Probabilities(tan_delta, loss, wave_change, absorption, shift, ok)

    def shaped(self, shape: tuple[int, ...]) -> "Probabilities":
        return Probabilities(*reshaped(tuple(self), shape))


def evaluate(
    solver: Solver,
    field: Float[AnyArray, "point"],
    energy: Float[AnyArray, "point"],
    exits: np.ndarray,
    at_branch: AnyArray = False,
) -> Parts:
    """Points `at_branch` keep the exits' phases, which makes them continuous where a channel opens."""
    return parts_of(solver, solver.respond(field, energy), exits, at_branch)


def parts_of(solver: Solver, response: Response, exits: np.ndarray, at_branch: AnyArray = False) -> Parts:
    """A point is not resolved if flux leaves it by a channel that is not among the exits."""
    rows = [response.amplitudes[None, :, solver.hamiltonian.entrance], response.denominator[None]]
    xp, rows = namespace(response), rows + [response.uncorrected.T] * solver.grid.green
    phase = xp.where(at_branch, response.exit_phase, 1)
    if response.absorbed is not None:
        rows.append((response.absorbed * phase.conj())[None])
    rows.append(response.amplitudes[:, exits].T)
    is_listed = solver.channels.entrance | np.isin(np.arange(solver.size), exits)
    is_complete = ((response.amplitudes == 0) | is_listed).all(axis=1)
    return Parts(xp.concatenate(rows) * phase, response.resolved & is_complete & solver.grid_fits)


def threshold_powers(solver: Solver, exits: np.ndarray) -> Float[np.ndarray, "component"]:
    """The power of k that each component follows at low energy."""
    hamiltonian = solver.hamiltonian
    l = hamiltonian.l[hamiltonian.entrance]
    elastic = [np.clip(hamiltonian.tail_powers.min() - 2, 1, 2 * l + 1), 0]  # Wigner's law, or Born's for r^-n
    absorbed, exit_waves = [2 * l + 1] * hamiltonian.is_lossy, [l + 0.5] * len(exits)
    return np.array(elastic * (1 + solver.grid.green) + absorbed + exit_waves, float)


def is_smooth_at_threshold(hamiltonian: Hamiltonian) -> bool:
    """Other waves and longer tails have logarithms of k early in their threshold laws."""
    return bool(hamiltonian.l[hamiltonian.entrance] == 0 and hamiltonian.tail_powers.min() > 5)


def is_elastic(solver: Solver, exits: np.ndarray) -> Bool[np.ndarray, "exit"]:
    """Which exits are other partial waves of the entrance state."""
    return solver.hamiltonian.internal_state[exits] == solver.hamiltonian.internal_state[solver.hamiltonian.entrance]


def error_shares(
    errors: Float[AnyArray, "component *points"],
    sizes: Float[AnyArray, "component *points"],
    elastic: Bool[AnyArray, "exit"],
) -> list[Float[AnyArray, "*points"]]:
    """The errors as they compare with the accuracy: of the amplitude, of the denominator, and then of any flux."""
    xp, first_exit = namespace(errors, sizes), len(sizes) - len(elastic)
    amplitude, denominator = sizes[:2] + 1e-150
    shares = [errors[0] / amplitude, errors[1] / denominator]
    if first_exit % 2:
        absorbed = sizes[first_exit - 1] + _LEAST_ABSORBED * amplitude * denominator
        shares.append(errors[first_exit - 1] / absorbed / _LOSS_LENIENCE)
    if len(elastic):
        elastic = elastic.reshape(-1, *[1] * amplitude.ndim)
        for kind, least in ((elastic, _LEAST_WAVE_CHANGE), (~elastic, _LEAST_LOSS)):
            error, outflow = (xp.where(kind, part[first_exit:], 0).max(axis=0) for part in (errors, sizes))
            shares.append(error / (outflow + least * xp.sqrt(amplitude * denominator)) / _LOSS_LENIENCE)
    return shares


@fused()
def probabilities(parts: Parts, elastic: Bool[AnyArray, "exit"]) -> Probabilities:
    xp, first_exit = namespace(parts), len(parts.values) - len(elastic)
    amplitude, denominator = parts.values[:2]
    weight = 1 / squared_modulus(denominator)
    outflow = squared_modulus(parts.values[first_exit:])
    elastic = elastic.reshape(-1, *[1] * weight.ndim)
    loss, wave_change = ((outflow * kind).sum(axis=0) * weight for kind in (~elastic, elastic))

    # The optical theorem gives the imaginary part, which so keeps its sign and its relative accuracy.
    real = (amplitude.real * denominator.real + amplitude.imag * denominator.imag) * weight
    absorbed = not_negative(parts.values[first_exit - 1].real * weight) if first_exit % 2 else xp.zeros(real.shape)
    tan_delta = real + 1j * (loss + wave_change + absorbed)
    flux = 4 / (real**2 + (1 + tan_delta.imag) ** 2)
    shift = xp.zeros(real.shape)
    if first_exit > 3:
        bare, full = constant((parts.values[2] / parts.values[3], tan_delta))
        shift = xp.sqrt(squared_modulus(bare - full) / squared_modulus(full))
    ok = parts.resolved & xp.isfinite(real) & xp.isfinite(flux)
    return Probabilities(tan_delta, loss * flux, wave_change * flux, absorbed * flux, shift, ok).served(ok)


def transition_probability(tan_delta: AnyArray) -> AnyArray:
    return 4 * squared_modulus(tan_delta) / squared_modulus(1 - 1j * tan_delta)
