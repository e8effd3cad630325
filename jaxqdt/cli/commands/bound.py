"""jaxqdt bound"""

import sys
import warnings
from argparse import Namespace

import numpy as np

import jaxqdt
from jaxqdt.cli import quantities
from jaxqdt.cli.checks import check, spread
from jaxqdt.cli.options import check_paths, pair_from, plot_labels, settings_from
from jaxqdt.cli.output import output_format, say_what_was_used, write_list
from jaxqdt.propagation.settings import Settings


def run(options: Namespace) -> None:
    field = quantities.field().values(options.field)
    depth = quantities.energy("--depth").number(options.depth) / quantities.MHZ_IN_UK
    if depth > 0 and options.depth[-1].isdigit():
        warnings.warn(
            f"--depth {options.depth} is in microkelvin, or {depth:.4g} MHz. Write {options.depth}MHz for MHz.",
            stacklevel=1,
        )
    settings = settings_from(options)
    output_format(options)
    check_paths(options)
    pair = pair_from(options)

    columns = jaxqdt.bound_levels(pair, field, depth_MHz=depth, settings=settings).columns()
    write_list(columns, options, pair)
    say_what_was_used(pair, options)
    if not len(columns["field_G"]) and not options.quiet:
        print(f"no level lies within {depth:g} MHz of the threshold", file=sys.stderr)
    if options.plot:
        from jaxqdt.observables.resonances import pole_fields
        from jaxqdt.plots.levels import plot_levels

        limits = (field.min(), field.max())
        curve = jaxqdt.scatter(pair, np.unique(np.linspace(*limits, 4001)), settings=settings).columns()
        plot_levels(
            curve, columns, **plot_labels(pair), poles_G=pole_fields(pair, limits, 0.0, settings), path=options.plot
        )
    if options.check:

        def energies(settings: Settings) -> np.ndarray:
            return (
                1e3 * jaxqdt.bound_levels(pair, field[spread(field, 3)], depth_MHz=depth, settings=settings).energy_MHz
            )

        check(energies, energies(settings), settings, "a level", "kHz")
