"""jaxqdt rf"""

import sys
from argparse import Namespace
from typing import Any

import numpy as np

import jaxqdt
from jaxqdt.atoms.states import parse_state
from jaxqdt.cli import quantities
from jaxqdt.cli.checks import check, spread
from jaxqdt.cli.options import check_paths, pair_from, plot_labels, settings_from
from jaxqdt.cli.output import output_format, say_what_was_used, write_list
from jaxqdt.errors import InputError
from jaxqdt.files.formats import Columns
from jaxqdt.solver.settings import Settings


def run(options: Namespace) -> None:
    field = quantities.field().number(options.field)
    energy = options.energy and quantities.energy().values(options.energy) / quantities.MHZ_IN_UK
    if options.binding and not quantities.has_unit(options.binding):
        raise InputError(f"--binding is {options.binding}. Give it with its unit, such as {options.binding}MHz.")
    binding = options.binding and quantities.energy("--binding").number(options.binding) / quantities.MHZ_IN_UK
    if options.keep:
        raise InputError("rf has two sets of channels, so --keep is unclear. Use `keep` on each Pair in Python.")
    settings = settings_from(options)
    output_format(options)
    check_paths(options)
    initial = pair_from(options)
    final = pair_from(_final(options, plot_labels(initial)["l"]))

    spectrum = jaxqdt.rf_spectrum(initial, final, field, energy, binding_MHz=binding, settings=settings)
    write_list(_rows(spectrum), options, initial)
    say_what_was_used(initial, options)
    if not options.quiet:
        print(f"dimer: {spectrum.label}, bound by {spectrum.binding_MHz:.6g} MHz", file=sys.stderr)
        print(f"the free atoms' line lies at {spectrum.atomic_line_MHz:.9g} MHz", file=sys.stderr)
        print(f"the rows listed hold a strength of {spectrum.total_strength:.3f} in all", file=sys.stderr)
    if options.plot:
        from jaxqdt.plots.spectra import plot_rf

        title = f"{plot_labels(initial)['title']} → {plot_labels(final)['title']} at {field:.9g} G"
        columns = spectrum.columns(), spectrum.lines.columns()
        plot_rf(*columns, atomic_line_MHz=spectrum.atomic_line_MHz, title=title, path=options.plot)
    if options.check:
        few, peak = spread(spectrum.energy_MHz, 8), spectrum.density_per_MHz.max()

        def shares(settings: Settings) -> np.ndarray:
            energies = spectrum.energy_MHz[few]
            again = jaxqdt.rf_spectrum(initial, final, field, energies, binding_MHz=binding, settings=settings)
            return again.density_per_MHz / peak

        check(shares, spectrum.density_per_MHz[few] / peak, settings, "the line shape", "of its peak")


def _final(options: Namespace, l: int) -> Namespace:
    """The options of the final pair, with its atoms in the order of the initial one."""
    a, b = options.to
    if parse_state(a).atom != parse_state(options.state_a).atom:
        a, b = b, a
    return Namespace(**vars(options) | {"state_a": a, "state_b": b, "l": l})


def _rows(spectrum: Any) -> Columns:
    """The lines and then the continuum, in one table."""
    lines, free = spectrum.lines.columns(), spectrum.columns()
    counts = len(lines["energy_MHz"]), len(free["energy_MHz"])
    rows = {"kind": np.repeat(["bound", "free"], counts)}
    for name in (*free, "strength"):
        rows[name] = np.append(lines.get(name, np.full(counts[0], np.nan)), free.get(name, np.full(counts[1], np.nan)))
    return rows | {"label": np.array([*lines["label"], *[""] * counts[1]])}
