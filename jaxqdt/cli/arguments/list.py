"""The arguments of jaxqdt list."""

from argparse import ArgumentParser

SUMMARY = "the atoms and potentials, with their sources"
EXAMPLES = ("",)


def add_arguments(command: ArgumentParser) -> None:
    """It takes none."""
