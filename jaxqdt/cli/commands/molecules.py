"""jaxqdt molecules"""

import sys
from argparse import Namespace
from typing import Any

import numpy as np

import jaxqdt
from jaxqdt.cli import quantities
from jaxqdt.cli.checks import check, spread
from jaxqdt.cli.options import check_paths, settings_from
from jaxqdt.cli.output import output_format, write_list
from jaxqdt.errors import InputError
from jaxqdt.files.formats import Columns
from jaxqdt.solver.settings import Settings
from jaxqdt.support.limits import check_points
from jaxqdt.systems.polar_molecules import polar_molecule

_FREQUENCIES = {"Hz": 1e-6, "kHz": 1e-3, "MHz": 1.0, "GHz": 1e3}
_CONTROLS = {
    "rabi_MHz": quantities.Quantity("--rabi", _FREQUENCIES),
    "detuning_MHz": quantities.Quantity("--detuning", _FREQUENCIES),
    "ellipticity_deg": quantities.Quantity("--ellipticity", {"deg": 1.0, "rad": 180 / np.pi}),
    "dipole_D": quantities.Quantity("--dipole", {"D": 1.0}),
}
_MOST_POINTS = 1_000_000
_CHECKED_POINTS = 3


def run(options: Namespace) -> None:
    controls = _controls(options)
    motion = "energy" if options.energy is not None else "temperature"
    axes = controls | {f"{motion}_uK": quantities.energy(f"--{motion}").values(getattr(options, motion))}
    check_points(int(np.prod([float(len(axis)) for axis in axes.values()])), _MOST_POINTS)
    output_format(options)
    check_paths(options)
    if options.plot and sum(len(axis) > 1 for axis in axes.values()) > 3:
        raise InputError("a picture has room for three swept quantities. Give the others one value, or drop --plot.")

    sets = dict(zip(controls, map(np.ravel, np.meshgrid(*controls.values(), indexing="ij")), strict=True))
    energies = {f"{motion}_uK": axes[f"{motion}_uK"]}
    system = _system(options, sets)
    options.accuracy = system.partners.accuracy if options.accuracy is None else options.accuracy
    settings = settings_from(options)
    rates = jaxqdt.total_rates(system, settings=settings, **energies)
    columns = _columns(axes, rates)
    write_list(columns, options)
    if not options.quiet:
        sys.stdout.flush()  # so that the remark follows the result
        print(_constants(system, controls), file=sys.stderr)
    if options.plot:
        from jaxqdt.plots.rates import plot_rates

        plot_rates(columns, list(axes), title=system.partners.name or "Polar molecules", path=options.plot)
    if options.check:
        few = spread(rates.ok, _CHECKED_POINTS)
        sample = _system(options, {name: values[few] for name, values in sets.items()})

        def repeated(settings: Settings) -> np.ndarray:
            return _elastic_and_lost(jaxqdt.total_rates(sample, settings=settings, **energies))

        check(repeated, _elastic_and_lost(rates)[:, few], settings, "the rates", None)


def _controls(options: Namespace) -> dict[str, np.ndarray]:
    """The values of each control, with those that the model needs and were not given."""
    texts = {name: getattr(options, control.option.lstrip("-")) for name, control in _CONTROLS.items()}
    if options.rabi is None and (options.detuning is not None or options.ellipticity is not None):
        raise InputError("--detuning and --ellipticity describe microwaves. Give their Rabi frequency with --rabi.")
    default = "dipole_D" if options.rabi is None else "detuning_MHz"
    if texts[default] is None:
        texts[default] = "0"
    if options.molecule is not None:
        polar_molecule(options.molecule)  # a wrong name is reported before JAX is loaded
    else:
        needed = ("mass", "C6", "statistics", *["dipole"] * (options.rabi is not None))
        if missing := [f"--{name}" for name in needed if getattr(options, name) is None]:
            raise InputError(f"no molecule is named. Name one, such as Na23Cs133, or give {', '.join(missing)}.")
    return {name: _CONTROLS[name].values(text) for name, text in texts.items() if text is not None}


def _system(options: Namespace, sets: dict[str, np.ndarray]) -> Any:
    build: Any = jaxqdt.aligned_dipoles if options.rabi is None else jaxqdt.shielded_molecules
    given = {name: value for name in ("y", "s") if (value := getattr(options, name)) is not None}
    return build(
        options.molecule,
        reduced_mass_u=options.mass,
        C6=options.C6,
        statistics=options.statistics,
        lmax=options.lmax,
        short_range=jaxqdt.ShortRange(**{"y": 1.0, "s": 0.0} | given),
        **sets,
    )


def _columns(axes: dict[str, np.ndarray], rates: Any) -> Columns:
    columns = dict(zip(axes, map(np.ravel, np.meshgrid(*axes.values(), indexing="ij")), strict=True))
    skipped = ("parameter_set", "field_G", *axes)
    return columns | {name: column for name, column in rates.columns().items() if name not in skipped}


def _elastic_and_lost(rates: Any) -> np.ndarray:
    return np.stack([rates.k_el_cm3_s, rates.k_inel_cm3_s + rates.k_loss_cm3_s])


def _constants(system: Any, controls: dict[str, np.ndarray]) -> str:
    fixed = ", ".join(f"{name} = {value:.6g}" for name, value in system.params.items() if name not in controls)
    return f"{system.partners.statistics}, {fixed}"
