"""What a second clone of a workspace needs: the inputs inside it, and the versions that made the results."""

import os
import re
import shutil
from collections.abc import Sequence
from importlib.metadata import version
from itertools import count
from pathlib import Path

from enmap_nb import __version__
from enmap_nb.formats import ProductRef
from enmap_nb.pipeline.checksums import checksum, files_of

ORDERS = Path("orders")
PINS = Path("requirements.txt")
# The libraries whose versions can change a product's values.
LIBRARIES = ("numpy", "scipy", "xarray", "dask", "numba", "rasterio", "pyproj", "sasktran2")
# DVC keeps one more copy in its cache, and the results need room too.
ROOM = 4


def pins() -> str:
    """The text of a workspace's `requirements.txt`."""
    head = "# The versions that make these results: pip install -r requirements.txt\n"
    head += "# After you change one, 'dvc repro' makes the results anew.\n"
    return f"{head}enmap-nb=={__version__}\n" + "".join(f"{name}=={version(name)}\n" for name in LIBRARIES)


def pinned_version(folder: Path) -> str | None:
    text = (folder / PINS).read_text(encoding="utf-8", errors="replace") if (folder / PINS).is_file() else ""
    found = re.search(r"(?im)^enmap[-_]nb\s*==\s*([\w.+!]+)", text)
    return found[1] if found else None


def version_problem(folder: Path) -> str | None:
    if (pinned := pinned_version(folder)) in (None, __version__):
        return None
    return (
        f"This is enmap-nb {__version__}, but the workspace pins {pinned}. "
        f"Run 'pip install -r {PINS}', or change the version in that file."
    )


def is_inside(source: Path, folder: Path) -> bool:
    """Also if it is reached through a link in the workspace."""
    forms = (Path.resolve, lambda path: Path(os.path.normpath(path.absolute())))
    return any(form(source).is_relative_to(form(folder)) and form(source) != form(folder) for form in forms)


def bring_inside(source: Path, products: Sequence[ProductRef], folder: Path) -> Path | None:
    """Copy the files of an input's products to `orders/`. Returns its path there; None without room.

    A copy that is there already is used.
    """
    source = Path(os.path.normpath(source.absolute()))
    files = files_of((path for product in products for path in product.paths), ask_gdal=False)
    files = [Path(os.path.normpath(file.absolute())) for file in files]
    if not source.exists():  # it leads into an archive
        return None
    top = Path(os.path.commonpath([source, *files]))
    stem, dot, endings = (top.name if top == source else source.name.partition(".")[0]).partition(".")
    for number in count(1):
        target = folder / ORDERS / f"{stem}{f'_{number}' * (number > 1)}{dot}{endings}"
        copies = {file: target / file.relative_to(top) for file in files}
        if not target.exists():
            break
        if all(new.is_file() and checksum(new, [new]) == checksum(old, [old]) for old, new in copies.items()):
            return target / source.relative_to(top)
    if shutil.disk_usage(folder).free < ROOM * sum(file.stat().st_size for file in files):
        return None
    partial = folder / ".enmap-nb" / "copying"
    shutil.rmtree(partial, ignore_errors=True)
    try:
        for old in files:
            new = partial / target.name / old.relative_to(top)
            new.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(old, new)
        target.parent.mkdir(exist_ok=True)
        (partial / target.name).rename(target)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return target / source.relative_to(top)
