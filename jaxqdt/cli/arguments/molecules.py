"""The arguments of jaxqdt molecules."""

from argparse import ArgumentParser

from jaxqdt.cli.arguments.shared import add_numerics, add_output

SUMMARY = "collision rates of polar molecules, in a static field or shielded by microwaves"
EXAMPLES = (
    "K40Rb87 --dipole 0:0.3:31 --temperature 300nK --plot loss.png",
    "Na23Cs133 --rabi 10MHz --detuning 0:20:41 --energy 100nK",
    "Na23Cs133 --rabi 4:24:21 --detuning 0:20:21 --energy 100nK --lmax 8 -o map.csv --plot map.png",
    "--mass 39.5 --statistics bosons --C6 2.3e5 --dipole 3.07 --rabi 20 --detuning 10 --energy 1uK",
)


def add_arguments(command: ArgumentParser) -> None:
    command.add_argument("molecule", nargs="?", metavar="MOLECULE", help="such as Na23Cs133; see `jaxqdt list`")
    controls = command.add_argument_group("controls (SPEC is 10, or 5,10,20, or 0:20:41 with both ends included)")
    controls.add_argument("--rabi", metavar="SPEC", help="the microwaves' Rabi frequency (MHz); none without it")
    controls.add_argument("--detuning", metavar="SPEC", help="their blue detuning (MHz; default 0)")
    controls.add_argument("--ellipticity", metavar="SPEC", help="their angle from circular (degrees; default 0)")
    controls.add_argument(
        "--dipole", metavar="SPEC", help="the induced moment (debye; default 0), or with --rabi the molecule's own"
    )
    collision = command.add_argument_group("collision")
    motion = collision.add_mutually_exclusive_group(required=True)
    motion.add_argument("--energy", metavar="SPEC", help="collision energies E / k_B (microkelvin, or as 100nK)")
    motion.add_argument("--temperature", metavar="SPEC", help="average over a thermal gas instead")
    collision.add_argument("--lmax", type=int, metavar="N", help="the highest partial wave (default: until converged)")
    collision.add_argument("--y", type=float, help="the loss at short range, from 0 to 1 (default 1: all is lost)")
    collision.add_argument("--s", type=float, help="the scattering length without loss, over abar (default 0)")
    own = command.add_argument_group("your own constants, in place of a molecule's")
    own.add_argument("--mass", type=float, metavar="U", help="the reduced mass of the pair, in daltons")
    own.add_argument("--C6", type=float, help="in atomic units")
    own.add_argument("--statistics", choices=("bosons", "fermions", "distinguishable"))
    add_numerics(command)
    accuracy = command._option_string_actions["--accuracy"]
    accuracy.default, accuracy.help = None, "the relative error aimed at (default 1e-6, or 1e-3 with --rabi)"
    add_output(command)
