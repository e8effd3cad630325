"""The finished chunks of a sweep, kept beside its output until that is complete."""

import json
import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.files.atomic import replacing
from jaxqdt.files.formats import Columns

FORMAT_VERSION = 1


class Checkpoints:
    """The folder OUTPUT.parts holds request.json and one NumPy archive of columns for each finished chunk."""

    def __init__(self, output: str, request: dict[str, Any], chunk_points: int) -> None:
        self.folder = Path(f"{output}.parts")
        manifest = self.folder / "request.json"
        wanted = {
            "format_version": FORMAT_VERSION,
            "request": json.loads(json.dumps(request)),
            "chunk_points": chunk_points,
        }
        remedy = "Repeat that command to finish it, or delete the folder, or choose another output."
        if not manifest.exists():
            if self.folder.exists() and (
                self.folder.is_file()
                or any(not p.name.startswith(".") and p != manifest for p in self.folder.iterdir())
            ):
                raise InputError(f"{self.folder} exists and is no sweep's. Move it away, or choose another output.")
            self.folder.mkdir(exist_ok=True)
            with replacing(manifest) as temporary:
                temporary.write_text(json.dumps(wanted, indent=1), encoding="utf-8")
        try:
            stored = json.loads(manifest.read_text(encoding="utf-8"))
            version = stored["format_version"]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{manifest} is damaged. Delete its folder to start again.") from None
        if version != FORMAT_VERSION:
            raise InputError(
                f"{self.folder} has format {version}, and this jaxqdt reads {FORMAT_VERSION}. Upgrade jaxqdt."
            )
        if differing := [key for key, value in stored["request"].items() if wanted["request"].get(key) != value]:
            raise InputError(f"{self.folder} holds part of a sweep with different {', '.join(differing)}. {remedy}")
        self.chunk_points: int = stored["chunk_points"]

    def _path(self, number: int) -> Path:
        return self.folder / f"{number:07d}.npz"

    def has(self, number: int) -> bool:
        """A chunk that fails its checksums counts as missing, and is calculated again."""
        try:
            with zipfile.ZipFile(self._path(number)) as archive:
                return archive.testzip() is None
        except (OSError, zipfile.BadZipFile):
            return False

    def save(self, number: int, columns: Columns) -> None:
        with replacing(self._path(number)) as temporary:
            np.savez(temporary, **columns)  # type: ignore[arg-type]

    def load(self, number: int) -> Columns:
        with np.load(self._path(number)) as archive:
            return dict(archive)

    def remove(self) -> None:
        shutil.rmtree(self.folder)
