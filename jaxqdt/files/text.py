"""Text and TOML files, in whatever encoding they were saved."""

import os
import re
import tomllib
import warnings
from typing import Any, TypeAlias

from jaxqdt.errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_PLAIN = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u200a\u202f\u3000", " ")
    | dict.fromkeys("\u00ad\u200b\u200e\u200f\u202a\u202c\u2060\ufeff", "")
    | dict.fromkeys("“”„«»", '"')
    | dict.fromkeys("‘’‚", "'")
)


def plain(text: str) -> str:
    """The text with a word processor's dashes, quotes and spaces as a keyboard would type them."""
    return text.translate(_PLAIN)


def excerpt(text: str) -> str:
    """A piece of a file, quoted and short enough for a one-line message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def read_bytes(path: FilePath) -> bytes:
    full_path = os.path.expanduser(path)
    if os.path.isdir(full_path):
        raise InputError(f"{path} is a folder. Name a file inside it.")
    try:
        with open(full_path, "rb") as file:
            return file.read()
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check its name and folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its name and permissions.") from None


def read_text(path: FilePath) -> str:
    """The text of a file, with no byte-order mark and with "\\n" between lines."""
    return decode(read_bytes(path), str(path))


def decode(data: bytes, name: str) -> str:
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding) if encoding else _decode_narrow(data)
    except UnicodeDecodeError:
        raise InputError(f"{name} is damaged or is not a text file. Save it again as UTF-8 text.") from None
    # Marks also turn up in the middle of files that were joined, and DOS programs end with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if re.search("[\0-\x08]", text) or text.startswith("%PDF-"):
        raise InputError(f"{name} is not a text file. Export it as plain text (for a table, as CSV).")
    # Western words seldom have three accented letters in a row; Cyrillic or Chinese read as Western does.
    if not encoding and re.search("[\udca1-\udcff]{3}", data.decode(errors="surrogateescape")):
        warnings.warn(f"{name} is in an unknown code page, so names may be garbled. Save it as UTF-8.", stacklevel=2)
    return re.sub("\r*\n|[\r\x85\u2028\u2029]", "\n", text)


def _wide_encoding(data: bytes) -> str | None:
    for encoding in _WIDE_ENCODINGS:
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    # With no mark, the right encoding is the one that finds mostly ASCII.
    if b"\0" in data:
        for encoding in _WIDE_ENCODINGS:
            sample = data[:4096].decode(encoding, errors="replace")
            if 2 * sum("\t" <= character <= "~" for character in sample) > len(sample):
                return encoding
    return None


def _decode_narrow(data: bytes) -> str:
    """UTF-8 wherever it is valid, since a file that two editors have touched may mix encodings."""

    def western(found: re.Match[str]) -> str:
        # The Windows code pages of Europe agree on all that a number needs: ASCII, dashes, ± and µ.
        return found[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")

    return re.sub("[\udc80-\udcff]+", western, data.decode(errors="surrogateescape"))


def read_toml(path: FilePath) -> dict[str, Any]:
    """The contents of a TOML file. Typographic characters are mended only where they break the syntax."""
    lines = read_text(path).split("\n")
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except tomllib.TOMLDecodeError as error:
            cause, _, position = str(error).rpartition(" (at ")
        number = re.match(r"line (\d+)", position)
        index = int(number[1]) - 1 if number else "\n".join(lines).rstrip().count("\n")
        line = lines[index]
        lines[index] = re.sub(r"""("[^"]*"|'[^']*')|.""", lambda found: found[1] or plain(found[0]), line)
        if lines[index] == line:
            raise InputError(f"{path} line {index + 1}: {cause} in {excerpt(line.strip())}. {_toml_remedy(line)}")


def _toml_remedy(line: str) -> str:
    if re.search(r"=\s*[-+]?\d+,\d", line):
        return "Write numbers with a decimal point and no commas."
    if "\\" in line:
        return "Put text that has backslashes in single quotes."
    return 'Give each name once, as name = 0.5e-3 or name = "text", and close every quote and bracket.'
