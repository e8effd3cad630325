"""From the options that commands share to the library's objects."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import jaxqdt
from jaxqdt.atoms.states import feels_field, parse_pair
from jaxqdt.cli.quantities import Quantity, parameter_values
from jaxqdt.errors import InputError
from jaxqdt.files.atomic import check_writable
from jaxqdt.solver.settings import Settings

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def check_paths(options: Namespace) -> None:
    """Refuse now what would otherwise fail, or destroy an input, after the calculation."""
    plot = getattr(options, "plot", None)
    if plot is not None and Path(plot).suffix.lower() not in _PICTURES:
        raise InputError(f"--plot: {plot} is no kind of picture. End it with one of {', '.join(_PICTURES)}.")
    taken = [
        *getattr(options, "data", []),
        *([options.potential] if getattr(options, "potential", None) and options.command != "fit" else []),
    ]
    for path in (options.output, plot):
        if path is not None:
            check_writable(path)
            if os.path.realpath(path) in map(os.path.realpath, taken):
                raise InputError(f"{path} is also an input or another output. Choose another name.")
            taken.append(path)


def settings_from(options: Namespace) -> Settings:
    r_match = (
        options.r_match if options.r_match in (None, "antinode") else Quantity("--r-match", {}).number(options.r_match)
    )
    return Settings(
        method=options.method,
        accuracy=options.accuracy,
        step=options.step,
        r_min_bohr=options.r_min,
        r_match_bohr=r_match,
        r_max_bohr=options.r_max,
        green={"auto": None, "on": True, "off": False}[options.green],
        fast=not options.direct,
    )


def typed_fields(options: Namespace) -> str:
    """Atoms without electron spin do not feel the field, so they need none."""
    if options.field is None and feels_field(options.state_a, options.state_b):
        raise InputError("--field is missing. Give the magnetic fields, such as 155 or 150:170:401.")
    return "0" if options.field is None else options.field


def pair_from(options: Namespace, ml: int | None = None) -> Any:
    changes = parameter_values(getattr(options, "set", None))
    parse_pair(options.state_a, options.state_b)  # a wrong state is reported before JAX is loaded
    pair = jaxqdt.Pair(
        options.state_a,
        options.state_b,
        l=options.l,
        ml=options.ml if ml is None else ml,
        lmax=options.lmax,
        potential=options.potential,
        keep=options.keep,
    )
    return pair.replace(**changes)


def plot_labels(pair: Any) -> dict[str, Any]:
    a, b, l, ml = pair.hamiltonian.channels[pair.entrance]
    return {"title": f"{a} + {b}" + f", l = {l}, m_l = {ml}" * (l > 0), "l": l}
