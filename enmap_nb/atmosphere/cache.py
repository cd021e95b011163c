"""Keeps solved scattering in the user's cache folder. A result is the same with the cache as without."""

import contextlib
import hashlib
import uuid
import zipfile
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np

from enmap_nb.atmosphere import database
from enmap_nb.atmosphere.database import Arrays
from enmap_nb.settings import cache_folder

_SOLVER = ("optics.py", "ordinates.py", "scattering.py", "gases.py", "profile.py")
_KEPT = 500  # files of about 50 kB


def folder() -> Path:
    return cache_folder() / "atmosphere"


def remember(key: str, compute: Callable[[], Arrays]) -> Arrays:
    """The arrays stored under `key`, else those of `compute`. A damaged or read-only cache is no error."""
    path = folder() / f"{hashlib.sha256((_solver_digest() + key).encode()).hexdigest()[:32]}.npz"
    with contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), path.open("rb") as file:
        return dict(np.load(file))
    arrays = compute()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f"{uuid.uuid4().hex}.partial.npz")
        np.savez(partial, allow_pickle=False, **arrays)
        partial.replace(path)
        for old in sorted(path.parent.glob("*.npz"), key=lambda other: other.stat().st_mtime)[:-_KEPT]:
            old.unlink()
    return arrays


@cache
def _solver_digest() -> str:
    """Changes with anything else that decides the result."""
    digest = hashlib.sha256(" ".join(map(metadata.version, ("sasktran2", "numpy"))).encode())
    code = [Path(__file__).with_name(name) for name in _SOLVER]
    for path in [*code, database.FOLDER / "aerosols.npz", database.FOLDER / "gases.npz"]:
        digest.update(path.read_bytes())
    return digest.hexdigest()
