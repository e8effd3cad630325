"""The arguments of jaxqdt resonances."""

from argparse import ArgumentParser

from jaxqdt.cli.arguments.shared import add_collision, add_numerics, add_output, add_potential

SUMMARY = "every resonance in a range of fields"
EXAMPLES = (
    "Rb87:1,1 Rb87:1,1 --field 300:1100 --lmax 2",
    "K39:a K39:a --field 300:500 --where-a 100",
    "Li6:a Li6:b --field 600:832 --binding 127.115kHz",
    "Na23 Rb87 --field 0:1000 --min-width 0.5 --max-decay 0.1",
)


def add_arguments(command: ArgumentParser) -> None:
    command.add_argument("--field", required=True, metavar="LOW:HIGH", help="the range to search")
    command.add_argument(
        "--energy", default="0", metavar="E", help="find peaks at this energy, not threshold crossings"
    )
    instead = command.add_mutually_exclusive_group()
    instead.add_argument(
        "--binding", metavar="E", help="list the fields at which a level is bound by this instead: 120kHz or 120+-2kHz"
    )
    instead.add_argument("--where-a", metavar="BOHR", help="list the fields that give this scattering length instead")
    add_collision(command, several=True)
    narrowing = command.add_argument_group("narrowing the list")
    narrowing.add_argument("--min-width", metavar="B", help="keep the resonances that are at least this wide")
    narrowing.add_argument("--max-decay", metavar="B", help="keep those whose decay width is at most this")
    narrowing.add_argument("--min-a-res", metavar="BOHR", help="keep those whose resonant length is at least this")
    add_potential(command)
    add_numerics(command)
    add_output(command)
