"""Rate coefficients averaged over a Maxwell-Boltzmann distribution of collision energies.

The response's parts are smooth in energy, so the only sharp features of a rate are the poles of S. Those are found
first, and the quadrature crowds its points around each.
"""

import warnings
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from jaxqdt.channels.system import System
from jaxqdt.errors import AccuracyWarning, InputError
from jaxqdt.observables.requests import check_system, describe, extent, read_fields
from jaxqdt.observables.result import Result, static
from jaxqdt.observables.scattering import cross_section, speed, summarise, transition_probability
from jaxqdt.planning.patches import Parts, exit_channels, sweep, threshold_law
from jaxqdt.propagation.settings import Settings
from jaxqdt.running.solver import Solver
from jaxqdt.support.arrays import Array, is_traced, namespace, untraced
from jaxqdt.support.inputs import as_known, as_real, as_whole
from jaxqdt.support.interpolation import Axis
from jaxqdt.support.limits import MAX_ENERGY_UK, check_points, check_size
from jaxqdt.support.units import MICROKELVIN

_HIGHEST, _LOWEST = 40.0, 1e-7  # of E / kT
_NODES = 12
_TOLERANCE = 1e-4  # of a panel's interpolant
_MOST_SPLITS = 5
_FIELDS_AT_ONCE = 2000
_GRADING = 3.0 ** np.arange(-1, 26)


class ThermalRates(Result):
    """<sigma v> shaped (*field, *temperature). `ok` is False where the average is in doubt by more than 0.1 %."""

    field_G: Array
    temperature_uK: Array
    k_el_cm3_s: Array
    k_inel_cm3_s: Array
    ok: Array
    about: tuple[tuple[str, Any], ...] = static()
    _hidden = ("field_G", "temperature_uK")

    def _coordinates(self) -> dict[str, np.ndarray]:
        return {"field_G": np.ravel(self.field_G), "temperature_uK": np.ravel(self.temperature_uK)}


def thermal_rates(
    system: System,
    field_G: Array,
    temperature_uK: Array,
    *,
    sum_ml: bool = False,
    sum_to_l: int | None = None,
    settings: Settings | None = None,
) -> ThermalRates:
    """Elastic and loss rate coefficients at every combination of field and temperature.

    Args:
        sum_ml: Sum over the m_l of the entrance's partial wave.
        sum_to_l: Sum over every allowed partial wave up to this one, and over their m_l.
    """
    check_system(system)
    field = read_fields(field_G)
    temperature = as_real(temperature_uK, "temperature_uK", least=1e-5, most=MAX_ENERGY_UK / _HIGHEST)
    check_points(field.size * temperature.size, 1_000_000)
    known_field, known = as_known(field, "field_G").ravel(), as_known(temperature, "temperature_uK") * MICROKELVIN
    if not known.size:
        raise InputError("temperature_uK is empty. Give at least one temperature.")
    energies = (_LOWEST * known.min(), _HIGHEST * known.max())

    totals: Array = 0.0
    for wave, multiplicity in _waves(system, sum_ml, sum_to_l):
        solver = Solver(wave, settings or Settings(), extent(known_field, (0, 0)), energies)
        slabs = [
            _average(solver, field.ravel()[start : start + _FIELDS_AT_ONCE], temperature.ravel() * MICROKELVIN)
            for start in range(0, field.size, _FIELDS_AT_ONCE)
        ]
        totals = totals + multiplicity * namespace(slabs).concatenate(slabs, axis=1)
    elastic, inelastic, doubt = totals.reshape(3, *field.shape, *temperature.shape)
    ok = untraced(doubt) <= 1e-3 * untraced(elastic + inelastic)
    if not ok.all():
        warnings.warn(
            f"{np.count_nonzero(~ok)} thermal averages have not converged: see ok.", AccuracyWarning, stacklevel=2
        )
    about = dict(describe(solver)) | {"system": repr(system), "sum_ml": int(sum_ml), "sum_to_l": str(sum_to_l)}
    return ThermalRates(field, temperature, elastic, inelastic, ok, tuple(about.items()))


def _waves(system: System, sum_ml: bool, sum_to_l: int | None) -> list[tuple[System, int]]:
    """Each entrance wave to calculate, and how many it stands for. Without spin-spin coupling all m_l are alike."""
    if sum_to_l is None and not sum_ml:
        return [(system, 1)]
    structure = system._structure
    if sum_to_l is not None:
        check_size(0, as_whole(sum_to_l, "sum_to_l"))
    waves = []
    for l in [int(structure.l[system.entrance])] if sum_to_l is None else range(sum_to_l + 1):
        for ml in range(-l, l + 1) if structure.spin_spin else [0]:
            if (wave := system._with_wave(l, ml)) is not None:
                waves.append((wave, 1 if structure.spin_spin else 2 * l + 1))
    if not waves:
        raise InputError(f"no partial wave up to {sum_to_l} is allowed for these atoms. Raise the limit of the sum.")
    return waves


def _average(solver: Solver, field: Array, temperature: Array) -> Array:
    """The elastic rate, the loss rate and their error, (3, field, temperature)."""
    channels = exit_channels(solver, untraced(field), solver.energies[1])
    low, high = np.log(solver.energies)
    edges = np.linspace(low, high, int(np.ceil((high - low) / 4)) + 1)
    panels, total = [Axis(*ends, _NODES) for ends in pairwise(edges)], 0.0
    solver.tabulate_short_range(len(field) * len(panels) * _NODES / 2, for_slopes=is_traced(field))
    for splits in range(_MOST_SPLITS + 1):
        halves = []
        for panel in panels:
            energy = np.exp(panel.nodes)
            values, resolved = sweep(solver, field, energy, channels, lambda parts: (parts.values, parts.resolved))
            here = values / threshold_law(solver, energy, channels)[:, None]
            known = untraced(here)[:2]
            error = (panel.error(known, 2) / np.abs(known).max(axis=2)).max(axis=0) + ~resolved.all(axis=1)
            if error.max() > _TOLERANCE and splits < _MOST_SPLITS:
                halves += [Axis(*ends, _NODES) for ends in pairwise(np.linspace(panel.low, panel.high, 3))]
                continue
            rates = _integrate(solver, panel, here, channels, temperature)
            total = total + namespace(rates).stack([*rates, error[:, None] * (rates[0] + rates[1])])
        if not (panels := halves):
            break
    return total


def _integrate(solver: Solver, panel: Axis, values: Array, channels: np.ndarray, temperature: Array) -> list[Array]:
    """One panel's share of the two rates, from values (component, field, node)."""
    law = threshold_law(solver, np.exp(panel.nodes), channels)[0]
    known = untraced(values)
    x, weights = _graded_quadrature(panel, known[1] - 1j * known[0] * law)
    xp = namespace(values, temperature)
    at_points = (panel.weights(x.ravel()).reshape(*x.shape, -1) @ xp.moveaxis(values, 0, -1)).transpose(2, 0, 1)
    energy = np.exp(x)
    at_points = at_points * threshold_law(solver, energy.ravel(), channels).reshape(at_points.shape)
    tan_delta, loss, wave_change, *_ = summarise(
        solver.structure, False, Parts(at_points, channels, np.ones(x.shape, bool))
    )

    k, ratio = solver.wavenumber(energy), energy[..., None] / temperature
    distribution = 2 / np.sqrt(np.pi) * ratio**1.5 * xp.exp(-ratio) * weights[..., None]
    per_probability = cross_section(1.0, k, solver.structure.identical) * speed(k, solver.structure.mass)
    probabilities = (transition_probability(tan_delta) + wave_change, loss)
    return [((probability * per_probability)[..., None] * distribution).sum(axis=1) for probability in probabilities]


def _graded_quadrature(panel: Axis, jost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points and weights (field, point), on intervals that shrink towards each zero of the Jost function."""
    breaks = []
    for series in panel.coefficients(np.nan_to_num(jost), 1).T:
        zeros = chebyshev.chebroots(chebyshev.chebtrim(series, 1e-14 * np.abs(series).max())).astype(complex)
        zeros = zeros[(np.abs(zeros.real) < 1.2) & (np.abs(zeros.imag) < 0.2), None]
        steps = np.maximum(np.abs(zeros.imag), 1e-12) * _GRADING
        around = np.concatenate([zeros.real - steps, zeros.real + steps])[np.concatenate([steps, steps]) < 0.5]
        breaks.append(np.union1d(np.linspace(-1, 1, 9), np.clip(around, -1, 1)))
    most = max(map(len, breaks))
    edges = panel.from_unit(np.array([np.pad(row, (0, most - len(row)), "edge") for row in breaks]))
    abscissae, gauss = legendre.leggauss(7)
    half = np.diff(edges)[..., None] / 2
    return (edges[:, :-1, None] + half * (abscissae + 1)).reshape(len(edges), -1), (half * gauss).reshape(
        len(edges), -1
    )
