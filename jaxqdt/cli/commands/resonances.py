"""jaxqdt resonances"""

import sys
from argparse import Namespace
from typing import Any

import numpy as np

import jaxqdt
from jaxqdt.cli import quantities
from jaxqdt.cli.checks import check
from jaxqdt.cli.options import check_paths, pair_from, plot_labels, settings_from
from jaxqdt.cli.output import output_format, write_list
from jaxqdt.files.formats import Columns
from jaxqdt.propagation.settings import Settings


def run(options: Namespace) -> None:
    limits, energy = quantities.field().range(options.field), quantities.energy().number(options.energy)
    length = None if options.where_a is None else quantities.Quantity("--where-a", {}).number(options.where_a)
    settings = settings_from(options)
    output_format(options)
    check_paths(options)
    pair = pair_from(options, 0 if options.ml == "all" else None)
    l = plot_labels(pair)["l"]
    pairs = {ml: pair_from(options, ml) for ml in range(-l, l + 1)} if options.ml == "all" else {options.ml: pair}

    def search_one(pair: Any, settings: Settings) -> Columns:
        if length is None:
            return jaxqdt.resonances(pair, limits, energy, settings=settings).columns()
        fields = jaxqdt.fields_where(pair, length, limits, energy, settings=settings)
        return {"field_G": fields, "a_re_bohr": np.full(len(fields), length)}

    def search(settings: Settings) -> Columns:
        found = {ml: search_one(one, settings) for ml, one in pairs.items()}
        columns = {name: np.concatenate([part[name] for part in found.values()]) for name in next(iter(found.values()))}
        if options.ml == "all":
            columns["ml"] = np.repeat(list(found), [len(part["field_G"]) for part in found.values()])
        return columns

    columns = search(settings)
    write_list(columns, options)
    if not len(columns["field_G"]) and not options.quiet:
        print(f"nothing found from {limits[0]:g} to {limits[1]:g} G", file=sys.stderr)
    if options.plot:
        from jaxqdt.plots.levels import plot_resonances

        curve = jaxqdt.scatter(pair, np.linspace(*limits, 4001), energy or 1e-3, settings=settings)
        plot_resonances(curve.columns(), columns, **plot_labels(pair), path=options.plot)
    if options.check:
        check(lambda other: 1e3 * search(other)["field_G"], 1e3 * columns["field_G"], settings, "a position", "mG")
