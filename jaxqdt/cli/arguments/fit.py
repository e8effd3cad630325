"""The arguments of jaxqdt fit."""

from argparse import ArgumentParser

from jaxqdt.cli.arguments.shared import add_numerics, add_output, add_potential

SUMMARY = "fit a potential to measurements"
EXAMPLES = ("measured.csv --vary C6,a_singlet,a_triplet -o fitted.toml",)


def add_arguments(command: ArgumentParser) -> None:
    command.add_argument("data", nargs="+", metavar="DATA", help="tables of measurements (CSV or .xlsx)")
    command.add_argument(
        "--vary", required=True, action="append", metavar="NAME,NAME", help="such as C6,a_singlet,a_triplet"
    )
    command.add_argument(
        "--prior", action="append", metavar="NAME=MEAN:SIGMA", help="a Gaussian prior on a varied parameter"
    )
    command.add_argument(
        "--held", action="append", metavar="NAME=SIGMA", help="how well a parameter that is not varied is known"
    )
    command.add_argument(
        "--model-error",
        default="0",
        metavar="B",
        help="added in quadrature to each uncertainty: in gauss, or in rad for an error in the curves' phase; "
        "auto or phase takes the one or the other from the scatter",
    )
    command.add_argument("--keep-outliers", action="store_true", help="also fit the rows that disagree with the rest")
    command.add_argument(
        "--isotopes", metavar="A,B", help="the pair that the scattering lengths refer to (default: the first row's)"
    )
    command.add_argument(
        "--window", default="50", metavar="B", help="how far from a row to look for its resonance (default 50)"
    )
    command.add_argument("--max-steps", type=int, default=40, metavar="N", help="steps before giving up (default 40)")
    add_potential(command)
    add_numerics(command, check=False)
    add_output(command, "the fitted potential, as TOML")
