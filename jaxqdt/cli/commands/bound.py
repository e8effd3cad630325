"""jaxqdt bound"""

import sys
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

import jaxqdt
from jaxqdt.cli import quantities
from jaxqdt.cli.checks import check, spread
from jaxqdt.cli.options import check_paths, pair_from, plot_labels, settings_from, typed_fields
from jaxqdt.cli.output import output_format, print_table, say_what_was_used, write_list
from jaxqdt.errors import InputError
from jaxqdt.files.formats import Columns
from jaxqdt.solver.settings import Settings

_TRAP_DEPTH_SHOWN = 0.5  # of the height of the highest trap level


def run(options: Namespace) -> None:
    field = quantities.field().values(typed_fields(options))
    request = {"depth_MHz": _depth_MHz(options.depth), "trap_kHz": _trap_kHz(options.trap)}
    ramp = None if options.ramp is None else quantities.ramp_G_per_ms(options.ramp)
    options.crossings |= ramp is not None
    if options.crossings and not np.ptp(field):
        raise InputError("crossings need more than one field. Give a range, such as 540:547:15.")
    settings = settings_from(options)
    output_format(options)
    check_paths(options)
    pair = pair_from(options)

    # A list names the only fields of interest, while a range stands for all that lies between its ends.
    crossings = options.crossings or (":" in typed_fields(options) and not options.quiet)
    refine = options.refine or bool(options.plot)
    levels = jaxqdt.bound_levels(pair, field, **request, crossings=crossings, refine=refine, settings=settings)
    columns = levels.columns() if options.refine or not refine else _rows_at(levels.columns(), field)
    write_list(_crossing_rows(levels.crossings, ramp) if options.crossings else columns, options, pair)
    say_what_was_used(pair, options)
    if not options.quiet:
        _remark(levels, options)
    if options.plot:
        _plot(pair, levels, field, settings, options)
    if options.check:

        def energies(settings: Settings) -> np.ndarray:
            same = request | {"depth_MHz": dict(levels.about)["depth_MHz"]}
            return 1e3 * jaxqdt.bound_levels(pair, field[spread(field, 3)], **same, settings=settings).energy_MHz

        check(energies, energies(settings), settings, "a level", "kHz")


def _depth_MHz(text: str | None) -> Any:
    if text is None:
        return None
    depth = quantities.energy("--depth").number(text) / quantities.MHZ_IN_UK
    if depth > 0 and not quantities.has_unit(text):
        warnings.warn(f"--depth {text} is in microkelvin, or {depth:.4g} MHz. Write {text}MHz for MHz.", stacklevel=1)
    return depth


def _trap_kHz(text: str | None) -> Any:
    if text is None:
        return None
    frequency = quantities.Quantity("--trap", {"Hz": 1e-3, "kHz": 1.0, "MHz": 1e3}).number(text)
    if frequency <= 0 or not quantities.has_unit(text):
        raise InputError(f"--trap is {text}. Give the frequency omega / 2 pi with its unit, such as 10kHz.")
    return frequency


def _crossing_rows(crossings: Any, ramp_G_per_ms: float | None) -> Columns:
    return crossings.columns() | ({} if ramp_G_per_ms is None else {"p_follow": crossings.p_follow(ramp_G_per_ms)})


def _rows_at(columns: Columns, fields: np.ndarray) -> Columns:
    rows = np.concatenate([np.flatnonzero(columns["field_G"] == field) for field in fields])
    return {name: column[rows] for name, column in columns.items()}


def _remark(levels: Any, options: Namespace) -> None:
    depth = dict(levels.about)["depth_MHz"]
    if not len(levels):
        print(f"no level lies within {depth:g} MHz of the threshold", file=sys.stderr)
    elif options.depth is None:
        print(f"levels are listed down to {depth:g} MHz; --depth changes that", file=sys.stderr)
    if options.trap:
        print(f"trap: both atoms feel {options.trap} along every axis", file=sys.stderr)
    if levels.crossings and not options.crossings:
        print("avoided crossings:", file=sys.stderr)
        print_table(levels.crossings.columns(), sys.stderr)
    if levels.crossings and not np.all(levels.crossings.lower * levels.crossings.upper):
        print("level 0 stands for a partner that has passed the threshold, or lies below --depth", file=sys.stderr)


def _plot(pair: Any, levels: Any, field: np.ndarray, settings: Settings, options: Namespace) -> None:
    from jaxqdt.cli.curves import length_curve
    from jaxqdt.observables.resonances import pole_fields
    from jaxqdt.plots.levels import plot_levels

    limits, about, labels = (field.min(), field.max()), dict(levels.about), plot_labels(pair)
    poles, depth = pole_fields(pair, limits, 0.0, settings), None
    if options.trap:
        labels["title"] += f" in a trap of {about['trap_kHz']:g} kHz"
        depth = about["depth_MHz"] if options.depth else _TRAP_DEPTH_SHOWN * levels.energy_MHz.max()
    curve, crossings = length_curve(pair, limits, poles, 0.0, settings), levels.crossings.columns()
    plot_levels(
        curve,
        levels.columns(),
        **labels,
        poles_G=poles,
        path=options.plot,
        crossings=crossings,
        trap_kHz=about.get("trap_kHz"),
        depth_MHz=depth,
    )
