"""The arguments of jaxqdt benchmark."""

from argparse import ArgumentParser

SUMMARY = "time the main jobs against MOLSCAT, the coupled method or another checkout"
EXAMPLES = ("--peer FOLDER", "--against FOLDER --only scan,fit")


def add_arguments(command: ArgumentParser) -> None:
    baseline = command.add_mutually_exclusive_group()
    baseline.add_argument("--peer", metavar="FOLDER", help="holds molscat-Rb2, field-Rb2 and any other molscat-<name>")
    baseline.add_argument("--against", metavar="FOLDER", help="another checkout of jaxqdt, to time beside this one")
    command.add_argument("--seed", type=int, default=0, help="of the pairs and states that the case `drawn` picks")
    command.add_argument("--only", metavar="NAME,NAME", help="run only these cases")
