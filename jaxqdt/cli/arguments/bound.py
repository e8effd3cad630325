"""The arguments of jaxqdt bound."""

from argparse import ArgumentParser

from jaxqdt.cli.arguments.shared import add_collision, add_numerics, add_output, add_potential

SUMMARY = "every level down to a depth"
EXAMPLES = ("Rb85:2,-2 Rb85:2,-2 --field 150:200:51 --depth 300MHz --plot levels.png",)


def add_arguments(command: ArgumentParser) -> None:
    command.add_argument("--field", required=True, metavar="SPEC", help="magnetic fields")
    command.add_argument("--depth", required=True, metavar="E", help="how far below threshold to look, such as 2000MHz")
    add_collision(command)
    add_potential(command)
    add_numerics(command)
    add_output(command)
