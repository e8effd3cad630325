"""The arguments that several commands take."""

import argparse


def add_collision(command: argparse.ArgumentParser, *, several: bool = False) -> None:
    def whole_or_all(text: str) -> int | str:
        return text if text == "all" else int(text)

    command.add_argument(
        "state_a", metavar="A", help="the state of one atom" + ", or an isotope for all its states" * several
    )
    command.add_argument("state_b", metavar="B", help="the state of the other")
    command.add_argument("--l", type=int, help="the entrance partial wave (default 0, or 1 for fermions in one state)")
    command.add_argument(
        "--ml",
        type=whole_or_all if several else int,
        default=0,
        help="its projection (default 0)" + ", or all" * several,
    )
    command.add_argument("--lmax", type=int, metavar="N", help="add the spin-spin term and the partial waves up to N")
    command.add_argument(
        "--keep", nargs=2, action="append", metavar=("A", "B"), help="keep only the channels so named; repeat it"
    )


def add_numerics(command: argparse.ArgumentParser, *, check: bool = True) -> None:
    group = command.add_argument_group("numerics (the defaults give a milligauss)")
    group.add_argument("--method", choices=("mqdt", "coupled"), default="mqdt", help="coupled is the cross-check")
    if check:
        group.add_argument(
            "--check", action="store_true", help="estimate the error on a finer grid and by the other method"
        )
    group.add_argument("--accuracy", type=float, default=1e-6, help="the relative error aimed at in a (default 1e-6)")
    group.add_argument("--step", type=float, metavar="RADIANS", help="the phase across one step")
    group.add_argument("--r-min", type=float, metavar="BOHR", help="the start of the grid")
    group.add_argument("--r-match", metavar="BOHR|antinode", help="the matching radius r_m")
    group.add_argument("--r-max", type=float, metavar="BOHR", help="the end of the grid")
    group.add_argument("--green", choices=("auto", "on", "off"), default="auto", help="the Green's function beyond r_m")
    group.add_argument("--direct", action="store_true", help="propagate every point instead of interpolating")


def add_potential(command: argparse.ArgumentParser, *, settable: bool = True) -> None:
    command.add_argument(
        "--potential", metavar="NAME|FILE", help="see `jaxqdt list`; the default follows from the atoms"
    )
    if settable:
        command.add_argument(
            "--set", action="append", metavar="NAME=VALUE,...", help="change parameters (atomic units)"
        )


def add_output(
    command: argparse.ArgumentParser, written: str = "a .csv, .json or .txt file", *, plot: bool = True
) -> None:
    group = command.add_argument_group("output")
    group.add_argument("--format", choices=("table", "csv", "json"), help="default: table, or as the suffix of -o says")
    group.add_argument("-o", "--output", metavar="FILE", help=f"write {written}")
    if plot:
        group.add_argument("--plot", metavar="FILE", help="draw the result (.png, .pdf or .svg)")
        group.add_argument("-q", "--quiet", action="store_true", help="show no progress")
