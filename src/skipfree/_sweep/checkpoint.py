"""The checkpoint folder, in format 1. docs/sweeps.md describes the files."""

import io
import json
import os
import re
import uuid
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import ModelError, SkipfreeError
from .fingerprint import digest, fingerprint
from .grid import Grid
from .results import Results, Span

FORMAT = 1
_MANIFEST = "manifest.json"
_CHUNK = re.compile(r"chunk-(\d+)-(\d+)\.npz")
_UNFINISHED = re.compile(rf"({_CHUNK.pattern}|{re.escape(_MANIFEST)})\.[0-9a-f]{{32}}\.tmp")


class CheckpointError(SkipfreeError, ValueError):
    """The checkpoint folder belongs to another sweep, or to a format that is not known."""


def _checksum(manifest: dict[str, Any]) -> str:
    return digest(json.dumps({k: v for k, v in manifest.items() if k != "id"}, sort_keys=True))


def _describe(model: Callable[..., Any], grid: Grid, vectorized: bool) -> dict[str, Any]:
    axes = [
        {"name": name, "length": len(axis), "digest": digest(axis)}
        for name, axis in grid.axes.items()
    ]
    manifest = {
        "format": FORMAT,
        "grid": {"kind": "table" if grid.is_table else "product", "axes": axes},
        "model": fingerprint(model, grid.axes),
        "vectorized": vectorized,
    }
    return {**manifest, "id": _checksum(manifest)}


def _grid_difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    if old["kind"] != new["kind"]:
        return f"it was a {old['kind']} and is now a {new['kind']}"
    before, now = ([axis["name"] for axis in grid["axes"]] for grid in (old, new))
    if before != now:
        return f"its axes were {before} and are now {now}"
    was, axis = next((a, b) for a, b in zip(old["axes"], new["axes"], strict=True) if a != b)
    if was["length"] != axis["length"]:
        return f"axis {axis['name']!r} had {was['length']} values and now has {axis['length']}"
    return f"axis {axis['name']!r} has other values"


def _difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    if old["grid"] != new["grid"]:
        return f"a different grid: {_grid_difference(old['grid'], new['grid'])}"
    if old["model"] != new["model"]:
        before, now = old["model"], new["model"]
        changed = [part for part in {**now, **before} if before.get(part) != now.get(part)]
        parts = "code" if "code" in changed else " and ".join(changed)
        return f"a different model: its {parts} changed"
    return f"vectorized={old['vectorized']}"


class Checkpoint:
    """The folder of one sweep. Opening it checks whose it is before anything is written."""

    def __init__(
        self, folder: Any, model: Callable[..., Any], grid: Grid, vectorized: bool
    ) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise ModelError(f"`checkpoint` must be the path of a folder, not {folder!r}")
        self._folder = Path(folder).expanduser().absolute()
        self._size = grid.size
        self._manifest = _describe(model, grid, vectorized)
        if self._folder.exists() and not self._folder.is_dir():
            raise self._refusal("is a file and not a folder")
        self._folder.mkdir(parents=True, exist_ok=True)
        self._claimed = self._check_owner()

    def _refusal(self, reason: str) -> CheckpointError:
        return CheckpointError(
            f"`checkpoint` {str(self._folder)!r} {reason}. Nothing was overwritten; "
            "name another folder, or delete this one to start afresh"
        )

    def _check_owner(self) -> bool:
        """Raise if the folder is another sweep's; return whether it has this one's manifest."""
        try:
            found = json.loads((self._folder / _MANIFEST).read_bytes())
        except FileNotFoundError:
            if not self._spans():
                return False
            found = None
        except ValueError:
            found = None
        if isinstance(found, dict) and "format" in found:
            if found["format"] != FORMAT:
                raise self._refusal(
                    f"has format {found['format']!r}, but this version of skipfree reads "
                    f"format {FORMAT}"
                )
            if found == self._manifest:
                return True
            if found.get("id") == _checksum(found):
                raise self._refusal(f"was written for {_difference(found, self._manifest)}")
        # Each chunk names its sweep, so one of ours vouches for a folder without a manifest.
        if not any(self._read(span) for span in self._spans()):
            raise self._refusal(f"has no intact {_MANIFEST}, and no chunk of this grid and model")
        self._write(_MANIFEST, self._manifest_bytes())
        return True

    def _manifest_bytes(self) -> bytes:
        return json.dumps(self._manifest, indent=2).encode() + b"\n"

    def _spans(self) -> list[Span]:
        found = map(_CHUNK.fullmatch, os.listdir(self._folder))
        return sorted((int(match[1]), int(match[2])) for match in found if match)

    def _path(self, span: Span) -> Path:
        return self._folder / f"chunk-{span[0]:012d}-{span[1]:012d}.npz"

    def _read(self, span: Span) -> Results | None:
        """Return the chunk, or None if it is damaged or belongs elsewhere."""
        try:
            with zipfile.ZipFile(self._path(span)) as archive:

                def member(name: str) -> Any:
                    # Reading a member whole is what makes zipfile check its CRC.
                    return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)

                header = json.loads(member("header").item())
                if header["id"] != self._manifest["id"] or header["span"] != list(span):
                    return None
                results = Results(0)
                results.status = member("status")
                for k, (name, dims) in enumerate(header["outputs"]):
                    results.values[name], results.dims[name] = member(f"output_{k}"), tuple(dims)
                lengths = {len(array) for array in (results.status, *results.values.values())}
        except MemoryError:
            raise
        except Exception:  # damage surfaces as almost any type of error
            return None
        return results if lengths == {span[1] - span[0]} and span[1] <= self._size else None

    def _write(self, name: str, content: bytes, *, durable: bool = True) -> None:
        unfinished = self._folder / f"{name}.{uuid.uuid4().hex}.tmp"
        try:
            with open(unfinished, "wb") as file:
                file.write(content)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(unfinished, self._folder / name)
        except OSError as error:
            error.add_note(
                f"Writing the checkpoint in {str(self._folder)!r} failed. What it holds is kept: "
                "put the fault right, and the same call resumes."
            )
            raise
        finally:
            unfinished.unlink(missing_ok=True)

    def load(self) -> Iterator[tuple[Span, Results]]:
        """Yield the intact chunks in order, none overlapping another."""
        reached = 0
        for span in self._spans():
            if span[0] >= reached and (results := self._read(span)):
                reached = span[1]
                yield span, results

    def save(self, span: Span, results: Results) -> None:
        """Write one chunk. The first claims the folder, so a model that never ran leaves none."""
        if not self._claimed and not self._check_owner():
            self._write(_MANIFEST, self._manifest_bytes())
        self._claimed = True
        header = {"id": self._manifest["id"], "span": span, "outputs": list(results.dims.items())}
        members: dict[str, Any] = {"header": json.dumps(header), "status": results.status}
        members |= {f"output_{k}": array for k, array in enumerate(results.values.values())}
        content = io.BytesIO()
        np.savez(content, **members)
        # No fsync: a chunk that a power cut tears fails its CRC and is computed again.
        self._write(self._path(span).name, content.getvalue(), durable=False)

    def tidy(self) -> None:
        """Remove the half-written files that a killed run left."""
        for name in filter(_UNFINISHED.fullmatch, os.listdir(self._folder)):
            (self._folder / name).unlink(missing_ok=True)
