"""The commands and their options."""

import argparse
import importlib
import os
import re
from typing import NoReturn

from jaxqdt import __version__
from jaxqdt.errors import InputError, unknown

_NOTATION = """
A state is Rb85:2,-2 (isotope, f, m_f), 85Rb:2,-2 or counted from the lowest up, Li6:a or Li6:1.
SPEC is 155, or 150,156,160, or 150:170:401 (ends included), or 1nK:1mK:61:log.
Plain numbers are gauss and microkelvin. A unit may follow: 15.5mT, 1nK, 2MHz."""

_PATHS = ("output", "plot", "potential", "data", "peer")
_COMMANDS = ("scan", "resonances", "bound", "rf", "molecules", "fit", "channels", "list", "reproduce", "benchmark")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="jaxqdt", description="Ultracold collisions of atoms in a magnetic field.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxqdt {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {}
    modules = {name: importlib.import_module(f"jaxqdt.cli.arguments.{name}") for name in _COMMANDS}
    for name, module in modules.items():
        summary, examples = module.SUMMARY, module.EXAMPLES
        epilog = "examples:\n" + "".join(f"  jaxqdt {name} {example}\n" for example in examples)
        commands[name] = subparsers.add_parser(
            name,
            help=summary,
            description=summary[0].upper() + summary[1:] + ".",
            epilog=epilog + _NOTATION * ("--field" in epilog),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.add_arguments(commands[name])
    parser.epilog = f"Try: jaxqdt scan {modules['scan'].EXAMPLES[0]}"

    if arguments and not arguments[0].startswith("-") and arguments[0] not in commands:
        raise unknown("command", arguments[0], commands)
    if arguments and arguments[0] in commands:
        known = [option for option in commands[arguments[0]]._option_string_actions if option.startswith("--")]
        for argument in arguments[1:]:
            if re.match(r"--\w", argument) and argument.partition("=")[0] not in known:
                raise unknown("option", argument.partition("=")[0], known)
    options = parser.parse_args(_attach_negative_values(arguments))
    _expand_home(options)
    return options


def _expand_home(options: argparse.Namespace) -> None:
    """A shell leaves the ~ of --output=~/a.csv as it is."""
    for name in _PATHS:
        if value := getattr(options, name, None):
            expanded = list(map(os.path.expanduser, value)) if isinstance(value, list) else os.path.expanduser(value)
            setattr(options, name, expanded)


def _attach_negative_values(arguments: list[str]) -> list[str]:
    """argparse takes -100:100:5 for an option unless it is joined to its own."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-(\.?\d|inf|nan)", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined
