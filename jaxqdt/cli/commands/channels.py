"""jaxqdt channels"""

from argparse import Namespace

import numpy as np

from jaxqdt.cli import quantities
from jaxqdt.cli.options import check_paths, pair_from
from jaxqdt.cli.output import say_what_was_used, write_list


def run(options: Namespace) -> None:
    field = quantities.field().number(options.field)
    energy = quantities.energy().number(options.energy) / quantities.MHZ_IN_UK
    check_paths(options)
    pair = pair_from(options)
    thresholds = pair.thresholds_MHz(field).round(9) + 0.0
    status = np.where(
        np.arange(len(thresholds)) == pair.entrance, "entrance", np.where(thresholds <= energy, "open", "closed")
    )
    a, b, l, ml = zip(*pair.hamiltonian.channels, strict=True)
    columns = {
        "index": np.arange(len(thresholds)),
        "state_a": np.array([str(state) for state in a]),
        "state_b": np.array([str(state) for state in b]),
        "letters": np.array([one.letter + other.letter for one, other in zip(a, b, strict=True)]),
        "l": np.array(l),
        "ml": np.array(ml),
        "threshold_MHz": thresholds,
        "status": status,
    }
    order = np.argsort(thresholds, kind="stable")
    write_list({name: column[order] for name, column in columns.items()}, options)
    say_what_was_used(pair, options)
