"""The arguments of jaxqdt channels."""

from argparse import ArgumentParser

from jaxqdt.cli.arguments.shared import add_collision, add_output, add_potential

SUMMARY = "the channels of a collision and their thresholds"
EXAMPLES = ("Li6:a Li6:b --field 832",)


def add_arguments(command: ArgumentParser) -> None:
    command.add_argument("--field", default="0", metavar="B", help="the magnetic field (default 0)")
    command.add_argument("--energy", default="0", metavar="E", help="the collision energy (default 0)")
    add_collision(command)
    add_potential(command, settable=False)
    add_output(command, plot=False)
