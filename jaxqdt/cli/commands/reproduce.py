"""jaxqdt reproduce"""

import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from jaxqdt.cli.output import paragraph, print_table
from jaxqdt.errors import InputError
from jaxqdt.files.atomic import check_writable


def run(options: Namespace) -> None:
    folder = Path(options.output)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}. Choose another with -o.") from None
    check_writable(folder / "comparison.csv")
    from jaxqdt.paper.reproduce import reproduce

    columns = dict(reproduce(folder))
    notes = columns.pop("note").tolist()
    numbers = {note: number for number, note in enumerate(dict.fromkeys(filter(None, notes)), 1)}
    print_table(columns | {"note": np.array([str(numbers.get(note, "")) for note in notes])}, sys.stdout)
    print()
    for note, number in numbers.items():
        print(paragraph(f"{number}. {note}", sys.stdout, later="    "))
    print(f"the figures and this table are in {folder}", file=sys.stderr)
