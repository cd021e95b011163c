"""The table of layouts, and finding and opening products by it."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats import archives, raw
from enmap_nb.formats.archives import Member, OnError
from enmap_nb.formats.enmap import cf, dlr
from enmap_nb.formats.envi import cubes
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.products import LEVELS, ProductRef, parse_name
from enmap_nb.formats.raw import l0


@dataclass(frozen=True)
class Layout:
    description: str
    find: Callable[[Sequence[Member]], Iterable[ProductRef]]
    """Gives the products among the files of one folder, from names and headers alone."""


# A file belongs to the first layout that claims it.
LAYOUTS = (
    Layout("a raw datatake", raw.find),
    Layout("an L0 product", l0.find),
    Layout("a netCDF or Zarr product of ours", cf.find),
    Layout("an EnMAP L1B, L1C or L2A product", dlr.find),
    Layout("an ENVI cube with its header", cubes.find),
)


def find_products(path: str | PathLike[str], on_error: OnError | None = None) -> list[ProductRef]:
    """The products in or below a folder or an archive, or the one that a file belongs to.

    They are sorted by datatake, level, tile and version. The list is empty if there are none.
    With `on_error`, a bad archive in a folder is reported to it and does not hide the others.
    """
    path = Path(path).expanduser().absolute()
    try:
        if not path.exists():
            found = _search_inside(path)
        elif path.is_dir() or Member(path).is_archive:
            found = _search(archives.list_files(path, on_error))
        else:
            beside = [file for file in sorted(path.parent.iterdir()) if not archives.is_clutter(file.name)]
            found = _search([Member(file) for file in beside if file.is_file()])
            found = [ref for ref in found if path.name.lower() in (file.name.lower() for file in ref.files)]
    except OSError as error:
        raise ProductError(
            f"{path} cannot be read: {error.strerror}. Check the path and its rights."
        ) from error
    return sorted(found, key=lambda ref: (ref.datatake, LEVELS.index(ref.level), ref.tile, ref.revision))


def _search_inside(path: Path) -> list[ProductRef]:
    """The products at a path that leads into an archive."""
    archive = next(
        (parent for parent in path.parents if parent.is_file() and Member(parent).is_archive), None
    )
    found = _search(archives.list_files(archive)) if archive else []
    found = [ref for ref in found if any(Path(str(file)).is_relative_to(path) for file in ref.files)]
    if not found:
        raise ProductError(f"{path} does not exist. Check the path.")
    return found


def _search(files: Iterable[Member]) -> list[ProductRef]:
    folders = defaultdict(list)
    for file in files:
        folders[file.folder].append(file)
    found = []
    for unclaimed in folders.values():
        for layout in LAYOUTS:
            claims = list(layout.find(unclaimed))
            claimed = {file for product in claims for file in product.files}
            unclaimed = [file for file in unclaimed if file not in claimed]
            found += claims
    # A Zarr store is found from the folder around it and from within.
    return list({product.address: product for product in reversed(found)}.values())[::-1]


def no_product(path: str | PathLike[str]) -> ProductError:
    """The error for a path in which `find_products` finds nothing."""
    kinds = "; ".join(layout.description for layout in LAYOUTS)
    return ProductError(f"{path} holds no product. Give the folder, archive or main file of one of: {kinds}.")


def open_product(path: str | PathLike[str], envi: EnviParameters | None = None) -> xr.Dataset:
    """Open one product as a lazy dataset; `docs/architecture.md` lists its variables.

    `path` is the product's folder, XML, image or archive, or a folder that holds exactly one product.
    `envi` states what the header of an ENVI cube lacks.
    """
    found = find_products(path)
    if not found:
        raise no_product(path)
    packed = [ref for ref in found if ref.files[0].inside]
    if (
        len(found) - len(packed) == 1
        and len({ref.files[0].name for ref in found}) == 1
        and parse_name(found[0].files[0].name)
    ):
        found = [ref for ref in found if ref not in packed]  # An archive beside what was unpacked from it.
    if len(found) > 1:
        examples = ", ".join(f"{ref.datatake} {ref.level.upper()} tile {ref.tile}" for ref in found[:3])
        raise ProductError(
            f"{path} holds {len(found)} products ({examples}{', ...' * (len(found) > 3)}). "
            "Give the path of one, or choose from enmap_nb.formats.find_products(path)."
        )
    return found[0].open(envi)
