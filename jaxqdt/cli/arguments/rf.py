"""The arguments of jaxqdt rf."""

from argparse import ArgumentParser

from jaxqdt.cli.arguments.shared import add_collision, add_numerics, add_output, add_potential

SUMMARY = "the radio-frequency spectrum of a dimer"
EXAMPLES = ("Li6:1 Li6:2 --to Li6:1 Li6:3 --field 720 --plot rf.png",)


def add_arguments(command: ArgumentParser) -> None:
    command.add_argument("--to", required=True, nargs=2, metavar=("A", "C"), help="the states after one atom is driven")
    command.add_argument("--field", required=True, metavar="B", help="one magnetic field")
    command.add_argument("--energy", metavar="SPEC", help="kinetic energies after parting, such as 1kHz:1MHz:200")
    command.add_argument("--binding", metavar="E", help="take the dimer bound by about this (default: least)")
    add_collision(command)
    add_potential(command)
    add_numerics(command)
    add_output(command)
