"""Writing a file so that it is either complete or left as it was."""

import errno
import hashlib
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from jaxqdt.errors import InputError
from jaxqdt.files.locks import Lock, locking
from jaxqdt.files.text import FilePath

_STANDARD_STREAMS = {"/dev/stdout": 1, "/dev/stderr": 2}
_IN_USE = "-lock"
_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_writable(path: FilePath) -> None:
    """Refuse now, before a long calculation, a path that `replacing` could not write."""
    if not os.fspath(path):
        raise InputError("the output path is empty. Name a file.")
    target = _target(path)
    with _reporting(path):
        if (descriptor := _descriptor(path)) is not None:
            os.fstat(descriptor)
            return
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise InputError(f"cannot write {path}: it is a folder. Name a file inside it.")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {target.parent}. Create it, or choose another.")
        if os.path.lexists(target) and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only. Change its permissions, or choose another name.")
        if not _is_stream(path):
            # Only trying tells: permissions say nothing of read-only mounts and network shares.
            _create(_hidden_name(target), Path(path).suffix).unlink()


@contextmanager
def replacing(path: FilePath, *, is_lasting: bool = True) -> Iterator[Path]:
    """A temporary path to write to, which becomes `path` if the block ends normally and vanishes otherwise.

    A lasting file is on the disk before it replaces the old one, and what a killed writer of it left is removed.
    """
    check_writable(path)
    target, suffix, is_stream = _target(path), Path(path).suffix, _is_stream(path)
    hidden = _hidden_name(target)
    with ExitStack() as stack:
        with _reporting(path):
            if is_lasting and not is_stream:
                _remove_abandoned(target)
                stack.enter_context(locking(Path(f"{hidden}{_IN_USE}")))
            # A pipe or device gets its bytes at the end, so formats that seek work there too.
            temporary = _create_private(suffix) if is_stream else _create(hidden, suffix)
        stack.callback(temporary.unlink, missing_ok=True)
        with _reporting(path, only=_OUT_OF_SPACE):
            yield temporary
        with _reporting(path):
            if is_stream:
                _pour(temporary, path)
            else:
                _move(temporary, target, sync=is_lasting)


def _target(path: FilePath) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _descriptor(path: FilePath) -> int | None:
    """The open descriptor that a path names. Following /dev/stdout would lead to the file that the shell has open."""
    name = os.path.abspath(path)
    numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", name)
    return int(numbered[1]) if numbered else _STANDARD_STREAMS.get(name)


def _is_stream(path: FilePath) -> bool:
    name = os.path.expanduser(path)
    return _descriptor(path) is not None or (os.path.exists(name) and not os.path.isfile(name))


def _hidden_prefix(target: Path) -> str:
    return f".jaxqdt-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:8]}-"


def _hidden_name(target: Path) -> Path:
    return target.parent / f"{_hidden_prefix(target)}{secrets.token_hex(6)}"


def _remove_abandoned(target: Path) -> None:
    """Each writer locks a file beside its temporary one, so a lock that is free marks a writer that was killed."""
    for marker in list(target.parent.glob(f"{_hidden_prefix(target)}*{_IN_USE}")):
        with locking(marker) as lock, suppress(OSError):
            if lock is Lock.OURS:
                for left in set(target.parent.glob(f"{marker.name.removesuffix(_IN_USE)}*")) - {marker}:
                    left.unlink()


def _create(name: Path, suffix: str) -> Path:
    temporary = Path(f"{name}{suffix}")
    temporary.touch(exist_ok=False)  # unlike mkstemp, this follows the umask
    return temporary


def _create_private(suffix: str) -> Path:
    with tempfile.NamedTemporaryFile(suffix=suffix, delete=False) as file:
        return Path(file.name)


def _move(temporary: Path, target: Path, sync: bool) -> None:
    if sync:
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, temporary)
    os.replace(temporary, target)


def _pour(temporary: Path, path: FilePath) -> None:
    descriptor = _descriptor(path)
    sys.stdout.flush()  # what was printed earlier comes first
    destination = os.path.expanduser(path) if descriptor is None else os.dup(descriptor)
    with open(destination, "wb") as stream, open(temporary, "rb") as source:
        shutil.copyfileobj(source, stream)


@contextmanager
def _reporting(path: FilePath, only: tuple[int, ...] = ()) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # A reader that has closed its pipe is not the user's mistake.
        if isinstance(error, BrokenPipeError) or (only and error.errno not in only):
            raise
        remedy = "Free some space" if error.errno in _OUT_OF_SPACE else "Check the name and the folder's permissions"
        raise InputError(f"cannot write {path}: {error.strerror}. {remedy}, or choose another path.") from None
