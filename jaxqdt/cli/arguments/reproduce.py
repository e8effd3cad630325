"""The arguments of jaxqdt reproduce."""

from argparse import ArgumentParser

SUMMARY = "the figures and numbers of the method's article"
EXAMPLES = ("-o article",)


def add_arguments(command: ArgumentParser) -> None:
    command.add_argument("-o", "--output", default="reproduced", metavar="DIR", help="default: reproduced")
