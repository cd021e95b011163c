"""The tables that ship in the package; `data/README.md` lists their contents and sources."""

from functools import cache
from pathlib import Path

import numpy as np

from enmap_nb.errors import ProductError

FOLDER = Path(__file__).parent / "data"
VERSION = 1

Arrays = dict[str, np.ndarray]


@cache
def load(name: str, folder: Path = FOLDER) -> Arrays:
    """The read-only arrays of `solar`, `gases`, `continua` or `aerosols`."""
    path = folder / f"{name}.npz"
    with np.load(path) as stored:
        arrays = dict(stored)
    if arrays["version"] > VERSION:
        raise ProductError(
            f"{path} was built by a newer enmap-nb. Upgrade, or run enmap-nb build-tables again."
        )
    for array in arrays.values():
        array.flags.writeable = False
    return arrays


def save(tables: dict[str, Arrays], folder: Path) -> None:
    """Write each table as `folder/<name>.npz`, replacing the old one only when the new one is whole."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, arrays in tables.items():
        partial = folder / f"{name}.partial.npz"
        np.savez_compressed(partial, allow_pickle=False, version=VERSION, **arrays)
        partial.replace(folder / f"{name}.npz")


def bin_edges() -> np.ndarray:
    """Edges of the fine grid's bins [nm, in vacuum]."""
    return load("solar")["edges"]


def bin_centres() -> np.ndarray:
    """Centres of the fine grid's bins [nm, in vacuum]."""
    edges = bin_edges()
    return (edges[:-1] + edges[1:]) / 2
