"""The arguments of jaxqdt scan."""

from argparse import ArgumentParser

from jaxqdt.cli.arguments.shared import add_collision, add_numerics, add_output, add_potential

SUMMARY = "scattering on a grid of fields and energies"
EXAMPLES = (
    "Rb85:2,-2 Rb85:2,-2 --field 150:170:401 --plot a.png",
    "Rb87:1,-1 Rb85:2,-2 --l 2 --field 418:425:1000 --energy 1:100:1000 -o map.nc",
    "K39:1,1 K39:1,-1 --field 70:85:301 --temperature 1uK",
    "K41:a Rb87:a --also K41:a K41:a --also Rb87:a Rb87:a --field 20:100:801 --plot mixture.png",
    "Yb174 Yb176",
)


def add_arguments(command: ArgumentParser) -> None:
    command.add_argument("--field", metavar="SPEC", help="magnetic fields (atoms without electron spin need none)")
    either = command.add_mutually_exclusive_group()
    either.add_argument("--energy", metavar="SPEC", help="collision energies (default 1nK)")
    either.add_argument("--temperature", metavar="SPEC", help="give thermally averaged rate coefficients")
    command.add_argument("--sum-ml", action="store_true", help="with --temperature: sum over m_l")
    command.add_argument("--sum-to-l", type=int, metavar="L", help="with --temperature: sum over all waves up to L")
    command.add_argument("--effective-range", action="store_true", help="add the column r_eff_bohr")
    command.add_argument("--uncertainty", action="store_true", help="add a_sigma_bohr, the potential's error bar on a")
    command.add_argument("--sweep", metavar="NAME=SPEC", help="add an axis over one parameter of the potential")
    command.add_argument(
        "--also", nargs=2, action="append", metavar=("A", "B"), help="add a pair of states to the table and the plot"
    )
    large = command.add_argument_group("large sweeps (with -o, the same command resumes after an interruption)")
    large.add_argument("--chunk", type=int, metavar="POINTS", help="points between checkpoints")
    large.add_argument(
        "--distributed", action="store_true", help="share the sweep among the tasks of a Slurm or MPI job"
    )
    large.add_argument("--coordinator", metavar="HOST:PORT", help="share it among processes started by hand")
    large.add_argument("--processes", type=int, metavar="N", help="with --coordinator: how many there are")
    large.add_argument("--process-id", type=int, metavar="I", help="with --coordinator: which this is, from 0")
    add_collision(command)
    add_potential(command)
    add_numerics(command)
    add_output(command, "a .csv, .json, .txt or .nc (netCDF) file")
