"""What identifies an input: its contents for the history, and a cheap stamp for skipping finished work."""

import hashlib
import json
from pathlib import Path


def checksum(path: Path) -> str:
    """SHA-256 of a file, or of a folder's file names and their checksums."""
    if path.is_dir():
        return digest({file.relative_to(path).as_posix(): checksum(file) for file in _files(path)})
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def stamp(path: Path) -> list[tuple[str, int, int]]:
    """Names, sizes and times of change."""
    return [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in _files(path)]


def digest(value: object) -> str:
    """SHA-256 of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _files(path: Path) -> list[Path]:
    return sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]
