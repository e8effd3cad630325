"""The finished chunks of a sweep, kept beside its output until that is complete."""

import json
import shutil
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxqdt import __version__
from jaxqdt.errors import InputError
from jaxqdt.files.atomic import replacing
from jaxqdt.files.formats import Columns

FORMAT_VERSION = 2
_LAST_WITH_FORMAT_ONE = "0.1.0"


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


class Checkpoints:
    """The folder OUTPUT.parts holds request.json and one NumPy archive of columns for each finished chunk."""

    def __init__(self, output: str) -> None:
        self.folder = Path(f"{output}.parts")
        self._manifest_path = self.folder / "request.json"

    def manifest(self) -> Manifest | None:
        """What the folder was begun with, or None if no sweep has been."""
        if not self._manifest_path.exists():
            return None
        try:
            stored = json.loads(self._manifest_path.read_text(encoding="utf-8"))
            version = stored["format_version"]
            if version in (1, FORMAT_VERSION):
                manifest = Manifest(**{"jaxqdt_version": _LAST_WITH_FORMAT_ONE} | stored)
                if min(manifest.chunk_points, manifest.values_per_chunk, len(manifest.request.keys())) < 1:
                    raise ValueError
                return manifest
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{self._manifest_path} is damaged. Delete its folder to start again.") from None
        raise InputError(
            f"{self.folder} has format {version}, and this jaxqdt reads 1 to {FORMAT_VERSION}. Upgrade jaxqdt."
        )

    def begin(self, wanted: Manifest) -> Manifest:
        """Make the folder unless an earlier run or another process has. Returns the manifest that stands."""
        is_in_use = self.folder.is_file() or any(self.folder.glob("[!.]*"))
        if stored := self.manifest():
            return stored
        if is_in_use:
            raise InputError(f"{self.folder} exists and is no sweep's. Move it away, or choose another output.")
        self.folder.mkdir(exist_ok=True)
        with replacing(self._manifest_path) as temporary:
            temporary.write_text(json.dumps(asdict(wanted), indent=1), encoding="utf-8")
        return self.manifest() or wanted

    def _path(self, number: int) -> Path:
        return self.folder / f"{number:07d}.npz"

    def is_empty(self) -> bool:
        return not any(self.folder.glob("*.npz"))

    def has(self, number: int) -> bool:
        """A chunk that fails its checksums counts as missing, and is calculated again."""
        try:
            with zipfile.ZipFile(self._path(number)) as archive:
                return archive.testzip() is None
        except (OSError, EOFError, zipfile.BadZipFile):
            return False

    def save(self, number: int, columns: Columns) -> None:
        # The checksums find what a power cut spoils, so there is no need to wait for the disk.
        with replacing(self._path(number), sync=False) as temporary:
            np.savez(temporary, **columns)  # type: ignore[arg-type]

    def names(self, number: int) -> list[str]:
        with np.load(self._path(number)) as archive:
            return archive.files

    def load(self, number: int, names: list[str]) -> Columns:
        with np.load(self._path(number)) as archive:
            return {name: archive[name] for name in names}

    def remove(self) -> None:
        shutil.rmtree(self.folder)
