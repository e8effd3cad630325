"""The commands and their options."""

import argparse
import re
from typing import Any, NoReturn

from jaxqdt import __version__
from jaxqdt.errors import InputError, unknown

_NOTATION = """
A state is Rb85:2,-2 (isotope, f, m_f), 85Rb:2,-2 or a letter from the lowest up, Li6:a.
SPEC is 155, or 150,156,160, or 150:170:401 (ends included), or 1nK:1mK:61:log.
Plain numbers are gauss and microkelvin. A unit may follow: 15.5mT, 1nK, 2MHz."""

_COMMANDS = {
    "scan": (
        "scattering on a grid of fields and energies",
        "Rb85:2,-2 Rb85:2,-2 --field 150:170:401 --plot a.png",
        "Rb87:1,-1 Rb85:2,-2 --l 2 --field 418:425:1000 --energy 1:100:1000 -o map.nc",
        "K39:1,1 K39:1,-1 --field 70:85:301 --temperature 1uK",
    ),
    "resonances": (
        "every resonance in a range of fields",
        "Rb87:1,1 Rb87:1,1 --field 300:1100 --lmax 2",
        "K39:a K39:a --field 300:500 --where-a 100",
    ),
    "bound": ("every level down to a depth", "Rb85:2,-2 Rb85:2,-2 --field 150:200:51 --depth 300MHz --plot levels.png"),
    "fit": ("fit a potential to measurements", "measured.csv --vary C6,a_singlet,a_triplet -o fitted.toml"),
    "channels": ("the channels of a collision and their thresholds", "Li6:a Li6:b --field 832"),
    "list": ("the atoms and potentials, with their sources", ""),
    "reproduce": ("the figures and numbers of the method's article", "-o article"),
    "benchmark": ("time the main jobs against MOLSCAT or the coupled method", "--peer FOLDER"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="jaxqdt", description="Ultracold collisions of atoms in a magnetic field.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxqdt {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {}
    for name, (summary, *examples) in _COMMANDS.items():
        epilog = "examples:\n" + "".join(f"  jaxqdt {name} {example}\n" for example in examples)
        commands[name] = subparsers.add_parser(
            name,
            help=summary,
            description=summary[0].upper() + summary[1:] + ".",
            epilog=epilog + _NOTATION * ("--field" in epilog),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
    parser.epilog = f"Try: jaxqdt scan {_COMMANDS['scan'][1]}"
    _add_options(commands)

    if arguments and not arguments[0].startswith("-") and arguments[0] not in commands:
        raise unknown("command", arguments[0], commands)
    if arguments and arguments[0] in commands:
        known = [option for option in commands[arguments[0]]._option_string_actions if option.startswith("--")]
        for argument in arguments[1:]:
            if re.match(r"--\w", argument) and argument.partition("=")[0] not in known:
                raise unknown("option", argument.partition("=")[0], known)
    return parser.parse_args(_attach_negative_values(arguments))


def _attach_negative_values(arguments: list[str]) -> list[str]:
    """argparse takes -100:100:5 for an option unless it is joined to its own."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-(\.?\d|inf|nan)", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _add_options(commands: dict[str, Any]) -> None:
    scan, resonances, bound, fit, channels = (
        commands[name] for name in ("scan", "resonances", "bound", "fit", "channels")
    )
    scan.add_argument("--field", required=True, metavar="SPEC", help="magnetic fields")
    either = scan.add_mutually_exclusive_group()
    either.add_argument("--energy", metavar="SPEC", help="collision energies (default 1nK)")
    either.add_argument("--temperature", metavar="SPEC", help="give thermally averaged rate coefficients")
    scan.add_argument("--sum-ml", action="store_true", help="with --temperature: sum over m_l")
    scan.add_argument("--sum-to-l", type=int, metavar="L", help="with --temperature: sum over all waves up to L")
    scan.add_argument("--effective-range", action="store_true", help="add the column r_eff_bohr")
    scan.add_argument("--sweep", metavar="NAME=SPEC", help="add an axis over one parameter of the potential")
    large = scan.add_argument_group("large sweeps (with -o, the same command resumes after an interruption)")
    large.add_argument("--chunk", type=int, metavar="POINTS", help="points between checkpoints")
    large.add_argument(
        "--distributed", action="store_true", help="share the sweep among the tasks of a Slurm or MPI job"
    )
    large.add_argument("--coordinator", metavar="HOST:PORT", help="share it among processes started by hand")
    large.add_argument("--processes", type=int, metavar="N", help="with --coordinator: how many there are")
    large.add_argument("--process-id", type=int, metavar="I", help="with --coordinator: which this is, from 0")

    resonances.add_argument("--field", required=True, metavar="LOW:HIGH", help="the range to search")
    resonances.add_argument(
        "--energy", default="0", metavar="E", help="find peaks at this energy, not threshold crossings"
    )
    resonances.add_argument(
        "--where-a", metavar="BOHR", help="list the fields that give this scattering length instead"
    )
    bound.add_argument("--field", required=True, metavar="SPEC", help="magnetic fields")
    bound.add_argument("--depth", required=True, metavar="E", help="how far below threshold to look, such as 2000MHz")
    channels.add_argument("--field", default="0", metavar="B", help="the magnetic field (default 0)")
    channels.add_argument("--energy", default="0", metavar="E", help="the collision energy (default 0)")

    fit.add_argument("data", nargs="+", metavar="DATA", help="tables of measurements (CSV or .xlsx)")
    fit.add_argument(
        "--vary", required=True, action="append", metavar="NAME,NAME", help="such as C6,a_singlet,a_triplet"
    )
    fit.add_argument(
        "--prior", action="append", metavar="NAME=MEAN:SIGMA", help="a Gaussian prior on a varied parameter"
    )
    fit.add_argument("--model-error", default="0", metavar="B", help="added in quadrature to each uncertainty (gauss)")
    fit.add_argument(
        "--isotopes", metavar="A,B", help="the pair that a_singlet and a_triplet refer to (default: the first row's)"
    )
    fit.add_argument(
        "--window", default="50", metavar="B", help="how far from a row to look for its resonance (default 50)"
    )
    fit.add_argument("--max-steps", type=int, default=40, metavar="N", help="steps before giving up (default 40)")

    for command in (scan, resonances, bound, channels):
        _add_collision(command, all_ml=command is resonances)
    for command in (scan, resonances, bound, fit, channels):
        command.add_argument(
            "--potential", metavar="NAME|FILE", help="see `jaxqdt list`; the default follows from the atoms"
        )
    for command in (scan, resonances, bound, fit):
        command.add_argument(
            "--set", action="append", metavar="NAME=VALUE,...", help="change parameters (atomic units)"
        )
        _add_numerics(command, check=command is not fit)
    for command in (scan, resonances, bound, fit, channels):
        group = command.add_argument_group("output")
        group.add_argument(
            "--format", choices=("table", "csv", "json"), help="default: table, or as the suffix of -o says"
        )
        written = {fit: "the fitted potential, as TOML", scan: "a .csv, .json, .txt or .nc (netCDF) file"}
        group.add_argument(
            "-o", "--output", metavar="FILE", help=f"write {written.get(command, 'a .csv, .json or .txt file')}"
        )
        if command is not channels:
            group.add_argument("--plot", metavar="FILE", help="draw the result (.png, .pdf or .svg)")
            group.add_argument("-q", "--quiet", action="store_true", help="show no progress")

    commands["reproduce"].add_argument(
        "-o", "--output", default="reproduced", metavar="DIR", help="default: reproduced"
    )
    commands["benchmark"].add_argument("--peer", metavar="FOLDER", help="holds molscat-Rb2 and field-Rb2")
    commands["benchmark"].add_argument("--only", metavar="NAME,NAME", help="run only these cases")


def _add_collision(command: argparse.ArgumentParser, *, all_ml: bool) -> None:
    def whole_or_all(text: str) -> int | str:
        return text if text == "all" else int(text)

    command.add_argument("state_a", metavar="A", help="the state of one atom")
    command.add_argument("state_b", metavar="B", help="the state of the other")
    command.add_argument("--l", type=int, help="the entrance partial wave (default 0, or 1 for fermions in one state)")
    command.add_argument(
        "--ml", type=whole_or_all if all_ml else int, default=0, help="its projection (default 0)" + ", or all" * all_ml
    )
    command.add_argument("--lmax", type=int, metavar="N", help="add the spin-spin term and the partial waves up to N")
    command.add_argument(
        "--keep", nargs=2, action="append", metavar=("A", "B"), help="keep only the channels so named; repeat it"
    )


def _add_numerics(command: argparse.ArgumentParser, *, check: bool) -> None:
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
