"""The arguments of jaxqdt bound."""

from argparse import ArgumentParser

from jaxqdt.cli.arguments.shared import add_collision, add_numerics, add_output, add_potential

SUMMARY = "every level down to a depth, in free space or in a trap"
EXAMPLES = (
    "Rb85:2,-2 Rb85:2,-2 --field 150:200:51 --depth 300MHz --plot levels.png",
    "Rb85:2,-2 Rb85:2,-2 --field 140:180:41 --trap 10kHz --plot trap.png",
    "Rb87:1,1 Cs133:3,3 --lmax 2 --field 178:198:6 --depth 6MHz --crossings --ramp 1G/ms",
    "Yb174 Yb174 --depth 400MHz",
)


def add_arguments(command: ArgumentParser) -> None:
    command.add_argument("--field", metavar="SPEC", help="magnetic fields (atoms without electron spin need none)")
    command.add_argument(
        "--depth", metavar="E", help="how far below threshold to look, such as 2000MHz (default: past the last level)"
    )
    command.add_argument(
        "--trap", metavar="F", help="add a harmonic trap, such as 10kHz: one frequency for both atoms and every axis"
    )
    command.add_argument("--refine", action="store_true", help="add the fields that it takes to follow every level")
    command.add_argument("--crossings", action="store_true", help="write the avoided crossings instead of the levels")
    command.add_argument(
        "--ramp", metavar="SPEED", help="give the chance that a ramp, such as 1G/ms, follows each crossing"
    )
    add_collision(command)
    add_potential(command)
    add_numerics(command)
    add_output(command)
