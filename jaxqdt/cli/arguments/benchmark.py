"""The arguments of jaxqdt benchmark."""

from argparse import ArgumentParser

SUMMARY = "time the main jobs against MOLSCAT or the coupled method"
EXAMPLES = ("--peer FOLDER",)


def add_arguments(command: ArgumentParser) -> None:
    command.add_argument("--peer", metavar="FOLDER", help="holds molscat-Rb2, field-Rb2 and any molscat-<potential>")
    command.add_argument("--seed", type=int, default=0, help="of the pairs and states that the case `drawn` picks")
    command.add_argument("--only", metavar="NAME,NAME", help="run only these cases")
