"""jaxqdt reproduce"""

import sys
from argparse import Namespace
from pathlib import Path

from jaxqdt.errors import InputError
from jaxqdt.files.atomic import check_writable
from jaxqdt.files.formats import table_text


def run(options: Namespace) -> None:
    folder = Path(options.output)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}. Choose another with -o.") from None
    check_writable(folder / "comparison.csv")
    from jaxqdt.paper.reproduce import reproduce

    print(table_text(reproduce(folder)))
    print(f"the figures and this table are in {folder}", file=sys.stderr)
