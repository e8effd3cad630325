"""Rate coefficients summed over every entrance wave and projection of a basis."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxqdt.angular import partial_waves
from jaxqdt.errors import AccuracyWarning, InputError
from jaxqdt.observables.convergence import CONVERGED, dipolar_totals, mean_speed
from jaxqdt.observables.plans import Plan
from jaxqdt.observables.requests import LEAST_ENERGY_UK, check_system, extent, on_device, read_fields, warn_of_failures
from jaxqdt.observables.result import Result, static
from jaxqdt.observables.scattering import scatter
from jaxqdt.observables.thermal import thermal_rates
from jaxqdt.observables.wave_sums import Request, Totals, WaveSum
from jaxqdt.solver.preparation import sharing_kernels
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import AnyArray, namespace, ratio
from jaxqdt.support.flagging import blanked
from jaxqdt.support.inputs import as_real, as_whole
from jaxqdt.support.limits import MAX_ENERGY_UK, check_points
from jaxqdt.support.progress import counted
from jaxqdt.support.refusals import without_derivative
from jaxqdt.support.tracing import at_once, is_hidden, is_staging, is_traced, untraced
from jaxqdt.support.units import MICROKELVIN
from jaxqdt.sweeps.maxwell import HIGHEST
from jaxqdt.systems.alkali import AlkaliHamiltonian
from jaxqdt.systems.dipolar import DipolarHamiltonian, Dipoles
from jaxqdt.systems.system import System

_MOST_POINTS = 1_000_000
_COLDEST_UK = 1e-5
_RATES = ("k_el_cm3_s", "k_inel_cm3_s", "k_loss_cm3_s")


class TotalRates(Result):
    """Arrays shaped (*parameters, *field, *energy), or with the temperature in place of the energy.

    One species decays as dn/dt = -(k_inel + k_loss) n^2, and each of two as -(k_inel + k_loss) n_1 n_2.

    Attributes:
        sigma_el_cm2: At a temperature, the elastic rate over the mean relative speed.
        k_inel_cm3_s: Into other internal states.
        k_loss_cm3_s: Absorbed at short range, or by decay.
        scattering_length_bohr: Complex, for dipoles that have an s wave and one energy. Otherwise None.
        lmax, basis_error: For dipoles: the highest wave, and an estimate of the largest relative error that it leaves
            in a rate.
        ok: False where the calculation failed. The numbers there are NaN.
    """

    field_G: AnyArray
    energy_uK: AnyArray
    temperature_uK: AnyArray
    parameters: dict[str, AnyArray]
    sigma_el_cm2: AnyArray
    k_el_cm3_s: AnyArray
    k_inel_cm3_s: AnyArray
    k_loss_cm3_s: AnyArray
    scattering_length_bohr: AnyArray
    lmax: AnyArray
    basis_error: AnyArray
    ok: AnyArray
    about: tuple[tuple[str, Any], ...] = static()

    @property
    def elastic_to_loss(self) -> AnyArray:
        """Elastic collisions for each one that is inelastic or absorbed. NaN if there are none of those."""
        return ratio(self.k_el_cm3_s, self.k_inel_cm3_s + self.k_loss_cm3_s)

    def _coordinates(self) -> dict[str, np.ndarray]:
        motion = "temperature_uK" if self.energy_uK is None else "energy_uK"
        axes = {name: np.ravel(getattr(self, name)) for name in ("field_G", motion)}
        sets = [np.ravel(value) for value in np.broadcast_arrays(*self.parameters.values())]
        if len(sets) > 1:
            return {"parameter_set": np.arange(len(sets[0])), **axes}
        return dict(zip(self.parameters, sets, strict=True)) | axes

    def _values(self) -> dict[str, AnyArray]:
        length = self.scattering_length_bohr
        values = {} if length is None else {"a_re_bohr": length.real, "a_im_bohr": length.imag}
        names = ("sigma_el_cm2", *_RATES, "elastic_to_loss", "lmax", "basis_error", "ok")
        return values | {name: value for name in names if (value := getattr(self, name)) is not None}


def total_rates(
    system: System,
    field_G: AnyArray = 0.0,
    energy_uK: AnyArray = None,
    *,
    temperature_uK: AnyArray = None,
    ml: int | Iterable[int] | None = None,
    settings: Settings | None = None,
) -> TotalRates:
    """Elastic, inelastic and absorbed rates, summed over every entrance wave and projection of the system's basis.

    A system of one partial wave counts its 2l + 1 projections. A `Pair` with `lmax` and dipoles count every (l, m_l)
    of their basis, and a `Model` of several waves counts its channels in the entrance's state. Dipoles without `lmax`
    count all waves: the basis is raised until a step changes no rate by 1 %, and Born's formula adds those beyond it.

    Args:
        energy_uK, temperature_uK: Give one: E / k_B, by default 1 nK, or the temperature of a thermal gas.
        ml: Count only the entrance waves with these projections. Elliptical light mixes those of one parity.
        settings: For `shielded_molecules` the default has `accuracy=1e-3`.

    It works under jit, vmap and grad. The first two hide the results, so nothing can be refined: dipoles without `lmax`
    then keep their own basis, and `basis_error` takes the place of the warning about it.

    >>> gas = qdt.aligned_dipoles("K40Rb87", dipole_D=0.2)
    >>> f"{total_rates(gas, energy_uK=0.3).k_loss_cm3_s:.1e}"
    '5.0e-11'
    """
    check_system(system)
    if isinstance(system, Plan):
        system.check_settings(settings)
    field, (motion, is_thermal) = read_fields(field_G), _read_motion(energy_uK, temperature_uK)
    projections = None if ml is None else sorted({as_whole(each, "ml") for each in np.ravel(_listed(ml))})
    shape = system.batch_shape + field.shape + motion.shape
    bare = system.system if isinstance(system, Plan) else system

    if waves := _entrance_waves(system, projections):
        (totals, lmax, error), about = _of_waves(waves, field, motion, is_thermal, settings)
    else:
        check_points(int(np.prod(shape)), _MOST_POINTS)
        (totals, lmax, error), about = _of_blocks(
            system, field.ravel(), motion.ravel(), is_thermal, settings, projections
        )
        if not isinstance(system, Plan):
            warn_of_failures(totals.ok)
    ok = totals.ok.reshape(shape)
    rates = blanked(totals.rates.reshape(*shape, 3), ok)
    speed = mean_speed(MICROKELVIN * motion, bare.mass, is_thermal)
    length = None
    if isinstance(bare, Dipoles):
        _warn_of_basis(bare, lmax, error, totals.ok)
        lmax = np.reshape(lmax, shape)
        error = without_derivative(error.max(axis=-1).reshape(shape), "basis_error", system, field, motion)
        if not is_thermal and 0 in bare.partners.parities and 0 in (projections or [0]):
            k = namespace(motion, bare.mass).sqrt(2 * bare.mass * MICROKELVIN * motion)
            assert totals.tan_delta is not None
            length = blanked(-totals.tan_delta.reshape(shape) / k, ok)

    result = TotalRates(
        field_G=field,
        energy_uK=None if is_thermal else motion,
        temperature_uK=motion if is_thermal else None,
        parameters=system.swept,
        sigma_el_cm2=rates[..., 0] / speed,
        **{name: rates[..., i] for i, name in enumerate(_RATES)},
        scattering_length_bohr=length,
        lmax=lmax,
        basis_error=error,
        ok=ok,
        about=tuple((dict(about) | {"system": repr(system)}).items()),
    )
    return on_device(result) if isinstance(system, Plan) else result


def _listed(ml: Any) -> list:
    listed = list(ml) if np.iterable(ml) and not isinstance(ml, str) else [ml]
    if not listed:
        raise InputError("ml is empty. Give at least one projection, or leave it out for all.")
    return listed


def _read_motion(energy_uK: AnyArray, temperature_uK: AnyArray) -> tuple[AnyArray, bool]:
    if temperature_uK is None:
        motion = as_real(
            1e-3 if energy_uK is None else energy_uK, "energy_uK", least=LEAST_ENERGY_UK, most=MAX_ENERGY_UK
        )
    elif energy_uK is None:
        motion = as_real(temperature_uK, "temperature_uK", least=_COLDEST_UK, most=MAX_ENERGY_UK / HIGHEST)
    else:
        raise InputError("energy_uK and temperature_uK are both given. Give one of them.")
    if not motion.size:
        raise InputError(f"{'energy' if temperature_uK is None else 'temperature'}_uK is empty. Give at least one.")
    return motion, temperature_uK is not None


def _entrance_waves(system: System, projections: Sequence[int] | None) -> list[tuple[System, int]]:
    """Each as a system of its own, and how many it stands for. Empty where T matrices are the way to them."""
    hamiltonian, l = system.hamiltonian, system.hamiltonian.l
    if isinstance(hamiltonian, AlkaliHamiltonian) and hamiltonian.lmax is not None:
        wanted = _allowed(projections, int(l.max()))
        waves = [wave for wave in partial_waves(int(l.max()), parity=l[system.entrance] % 2) if wave[1] in wanted]
        return [(system.with_wave(*wave), 1) for wave in waves]  # type: ignore[misc]
    own_waves = np.count_nonzero(hamiltonian.internal_state == hamiltonian.internal_state[system.entrance])
    if isinstance(hamiltonian, DipolarHamiltonian):
        return []
    if not np.ptp(l) and own_waves == 1:
        return [(system, len(_allowed(projections, int(l[0]))))]
    if projections is not None:
        raise InputError("a Model of several waves does not know their projections. Leave ml out.")
    return [(system, 1)] if own_waves == 1 else []


def _allowed(projections: Sequence[int] | None, lmax: int) -> Sequence[int]:
    if projections is not None and max(map(abs, projections)) > lmax:
        raise InputError(f"ml is {max(projections, key=abs)}, but l goes up to {lmax}. Give ml from -{lmax} to {lmax}.")
    return range(-lmax, lmax + 1) if projections is None else projections


def _of_waves(
    waves: list[tuple[System, int]], field: AnyArray, motion: AnyArray, is_thermal: bool, settings: Settings | None
) -> tuple[tuple[Totals, AnyArray, AnyArray], tuple]:
    """By the sweeps of each entrance wave, which interpolate in field and energy."""
    total, ok = 0.0, True
    with sharing_kernels(wave for wave, _ in waves):
        for wave, weight in counted(waves, "partial wave", len(waves)):
            found: Any = (thermal_rates if is_thermal else scatter)(wave, field, motion, settings=settings)
            rates = [getattr(found, name) for name in _RATES]
            total, ok = total + weight * namespace(rates).stack(rates, axis=-1), ok & found.ok
    return (Totals(total, ok, None), None, None), found.about


def _of_blocks(
    system: System,
    field: AnyArray,
    motion: AnyArray,
    is_thermal: bool,
    settings: Settings | None,
    ml: Sequence[int] | None,
) -> tuple[tuple[Totals, AnyArray, AnyArray], tuple]:
    """Shaped (row, energy), with a row for each set of parameters and field."""
    if is_staging() and not is_traced(system, field, motion):
        return at_once(_of_blocks, system, field, motion, is_thermal, settings, ml)
    request, xp = _request(system, field, MICROKELVIN * motion, is_thermal, settings), namespace(system)
    bare, about = request.system, []
    sets = {name: xp.broadcast_to(value, system.batch_shape).ravel() for name, value in system.swept.items()}

    def of_rows(values: dict[str, AnyArray], field: AnyArray) -> tuple[Totals, AnyArray, AnyArray]:
        found, description = _of_rows(request._replace(system=bare.with_params(bare.params | values), field=field), ml)
        about.append(description)
        return found

    if sets and request.is_fixed:
        stacked = jax.lax.map(lambda values: of_rows(values, field), sets)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), stacked), about[0]
    number, column = np.divmod(np.arange(int(np.prod(system.batch_shape)) * len(field)), len(field))
    return of_rows({name: values[number] for name, values in sets.items()}, field[column]), about[0]


def _request(system: System, field: AnyArray, energy: AnyArray, is_thermal: bool, settings: Settings | None) -> Request:
    """Where jit or vmap hides the fields or energies, the grid covers the ranges of the plan or of the settings."""
    if isinstance(system, Plan):
        low, high = (max(MICROKELVIN * end, MICROKELVIN * _COLDEST_UK * is_thermal) for end in system.energy_uK)
        ranges = system.field_G, (low * (1 - 1e-12), high * (1 + 1e-12))
        return Request(system.system, field, energy, is_thermal, system.settings, *ranges, system.planned)
    settings = settings or Settings(
        accuracy=system.partners.accuracy if isinstance(system, Dipoles) else Settings.accuracy
    )
    highest = settings.max_energy_uK * MICROKELVIN
    if is_thermal and is_hidden(energy):
        raise InputError("the temperatures decide the grid, so jit and vmap may not hide them. Use `jaxqdt.plan`.")
    ranges = extent(field, (-settings.max_field_G, settings.max_field_G)), extent(energy, (0.0, highest))
    return Request(system, field, energy, is_thermal, settings, *ranges)


def _of_rows(request: Request, projections: Sequence[int] | None) -> tuple[tuple[Totals, AnyArray, AnyArray], tuple]:
    system = request.system
    if not isinstance(system, Dipoles):
        summed = WaveSum({system.hamiltonian: 1}, system.hamiltonian, request)
        return (summed.totals(), None, None), summed.about
    _allowed(projections, system.hamiltonian.lmax)
    (totals, lmax, error), about = dipolar_totals(request, projections)
    return (totals, lmax[:, None] * np.ones(len(request.energy), int), error), about


def _warn_of_basis(system: Dipoles, lmax: AnyArray, error: AnyArray, ok: AnyArray) -> None:
    if is_hidden(error, ok):
        return
    lmax, error, ok = untraced((lmax, error, ok))
    if not (is_short := ok & (error.max(axis=-1) > CONVERGED)).any():
        return
    worst = error[is_short, 0].max(), error[is_short, 1:].max()
    elastic, lossy = (f"{share:.1%}" if share < 1 else "more than its size" for share in worst)
    highest = int(lmax[is_short].max())
    remedy = "Raise lmax, or leave it out" if system.partners.fits(highest + 2) else "No larger basis fits the limits"
    where = f" at {is_short.sum()} of {ok.size} points" * (ok.size > 1)
    warnings.warn(
        f"the rates have not converged at lmax = {highest}{where}: the elastic rate may be off by {elastic} and "
        f"the loss by {lossy} (see basis_error). {remedy}.",
        AccuracyWarning,
        stacklevel=3,
    )
