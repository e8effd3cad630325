"""The arguments of jaxqdt benchmark."""

from argparse import ArgumentParser

SUMMARY = "time the main jobs against MOLSCAT or the coupled method"
EXAMPLES = ("--peer FOLDER",)


def add_arguments(command: ArgumentParser) -> None:
    command.add_argument("--peer", metavar="FOLDER", help="holds molscat-Rb2 and field-Rb2")
    command.add_argument("--only", metavar="NAME,NAME", help="run only these cases")
