"""The finished chunks of a sweep, kept beside its output until that is complete."""

import hashlib
import io
import json
import shutil
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxqdt import __version__
from jaxqdt.errors import InputError
from jaxqdt.files.atomic import replacing
from jaxqdt.files.formats import Columns
from jaxqdt.files.locks import Lock, locking

FORMAT_VERSION = 3
_LAST_WITH_FORMAT_ONE = "0.1.0"
_REQUEST, _WARNINGS = "_request", "_warnings"  # the arrays of a chunk that are no columns


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """The contents of request.json. Format 1 has only the first three."""

    format_version: int = FORMAT_VERSION
    request: dict[str, Any]  # all that decides the numbers
    chunk_points: int
    values_per_chunk: int = 1  # of the swept parameter
    jaxqdt_version: str = __version__
    potential_name: str = ""
    is_default_potential: bool = False
    typed_axes: list[str | None] | None = None

    @property
    def signature(self) -> str:
        """What each chunk of this sweep carries. Before format 3 they carried nothing."""
        if self.format_version < 3:
            return ""
        return digest(json.dumps([self.request, self.chunk_points, self.values_per_chunk], sort_keys=True).encode())


class Chunk(NamedTuple):
    columns: Columns
    warnings: list[str]  # that its calculation gave


class Checkpoints:
    """The folder OUTPUT.parts holds request.json and one NumPy archive of columns for each finished chunk."""

    begun: Manifest  # set by `begin`

    def __init__(self, output: str) -> None:
        self.output, self.folder = output, Path(f"{output}.parts")
        self._manifest_path, self._lock_path = self.folder / "request.json", self.folder / ".lock"
        self._held = ExitStack()

    def manifest(self) -> Manifest | None:
        """What the folder was begun with, or None if no sweep has been."""
        if not self._manifest_path.exists():
            return None
        try:
            stored = json.loads(self._manifest_path.read_text(encoding="utf-8"))
            version = stored["format_version"]
            if version in range(1, FORMAT_VERSION + 1):
                manifest = Manifest(**{"jaxqdt_version": _LAST_WITH_FORMAT_ONE} | stored)
                if min(manifest.chunk_points, manifest.values_per_chunk, len(manifest.request.keys())) < 1:
                    raise ValueError
                return manifest
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{self._manifest_path} is damaged. Delete its folder to start again.") from None
        raise InputError(
            f"{self.folder} has format {version}, and this jaxqdt reads 1 to {FORMAT_VERSION}. Upgrade jaxqdt."
        )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder if there is none, and keep other scans out of it."""
        is_in_use = self.folder.is_file() or any(self.folder.glob("[!.]*"))
        if is_in_use and not self.manifest():
            raise InputError(f"{self.folder} exists and is no sweep's. Move it away, or choose another output.")
        self.folder.mkdir(exist_ok=True)
        with self._held:
            lock = self._held.enter_context(locking(self._lock_path))
            if lock is Lock.TAKEN:
                raise InputError(
                    f"another scan is writing {self.output}, and holds {self._lock_path}. "
                    "Wait for it or stop it, or choose another output."
                )
            if lock is Lock.UNAVAILABLE:
                message = f"{self.folder} cannot be locked, so start no other scan to {self.output} until this ends."
                warnings.warn(message, stacklevel=1)
            yield

    def begin(self, wanted: Manifest) -> Manifest:
        """Record the request unless an earlier run or another process has. Returns the manifest that stands."""
        if not self.manifest():
            self._write_manifest(wanted)
        self.begun = self.manifest() or wanted
        return self.begun

    def begin_again(self, wanted: Manifest) -> Manifest:
        """For a folder that holds no chunk yet."""
        self._write_manifest(wanted)
        return self.begin(wanted)

    def _write_manifest(self, manifest: Manifest) -> None:
        with replacing(self._manifest_path) as temporary:
            temporary.write_text(json.dumps(asdict(manifest), indent=1), encoding="utf-8")

    def _path(self, number: int) -> Path:
        return self.folder / f"{number:07d}.npz"

    def numbers(self) -> list[int]:
        """Of the chunks that have a file, be it good or bad."""
        return sorted(int(path.stem) for path in self.folder.glob("*.npz") if path.stem.isdecimal())

    def read(self, number: int) -> Chunk | None:
        """A chunk that fails its checksums, or that another request made, counts as missing."""
        try:
            stored = io.BytesIO(self._path(number).read_bytes())
            if zipfile.ZipFile(stored).testzip() is not None:
                return None
            columns: dict[str, Any] = dict(np.lib.npyio.NpzFile(stored))
        except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error):
            return None
        signature, given = str(columns.pop(_REQUEST, "")), columns.pop(_WARNINGS, [])
        return Chunk(columns, list(map(str, given))) if signature == self.begun.signature else None

    def load(self, number: int) -> Chunk:
        """A chunk that was there a moment ago."""
        if (chunk := self.read(number)) is None:
            raise self._disturbed()
        return chunk

    def save(self, number: int, chunk: Chunk) -> None:
        if not self._is_still_ours():
            raise self._disturbed()
        arrays = dict(chunk.columns)
        if signature := self.begun.signature:  # it comes last, so an archive that has it has every column
            arrays |= {_WARNINGS: np.array(chunk.warnings, str), _REQUEST: np.array(signature)}
        # The checksums find what a power cut spoils, and what a kill leaves goes with the folder.
        with replacing(self._path(number), is_lasting=False) as temporary:
            np.savez(temporary, **arrays)  # type: ignore[arg-type]

    def remove(self) -> None:
        if self._is_still_ours():
            self._held.close()  # a network file system cannot remove a folder with an open file in it
            shutil.rmtree(self.folder)

    def _is_still_ours(self) -> bool:
        return self.manifest() == self.begun

    def _disturbed(self) -> InputError:
        return InputError(
            f"{self.folder} was deleted or changed while this scan ran, so {self.output} was not written. "
            "Run the command again, with another output if a second scan uses this one."
        )
