"""Which of the products that a user gives are processed, by which levels, and whether they can be."""

from collections.abc import Iterable, Sequence
from itertools import compress
from pathlib import Path

import numpy as np
import xarray as xr
from pyproj import CRS

from enmap_nb.errors import ProductError
from enmap_nb.formats import ProductRef, find_products, no_product, raster
from enmap_nb.formats.archives import OnError
from enmap_nb.formats.envi import cubes
from enmap_nb.formats.instrument.calibration import tables_of
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.text import read_numbers
from enmap_nb.l2a.daylight import require_daylight
from enmap_nb.model import cube
from enmap_nb.pipeline.checksums import files_of
from enmap_nb.pipeline.levels import ORDER, SECTIONS, route
from enmap_nb.pipeline.parameters import Parameters
from enmap_nb.scene import footprint
from enmap_nb.scene.grid import typical
from enmap_nb.settings import is_utf8, require_utf8


def by_datatake(products: Sequence[ProductRef]) -> dict[str, list[ProductRef]]:
    """Products grouped by their datatake's name."""
    names = sorted({product.datatake for product in products})
    return {name: [product for product in products if product.datatake == name] for name in names}


def find_all(
    sources: Sequence[str | Path], on_error: OnError | None = None, envi: EnviParameters | None = None
) -> list[ProductRef]:
    """The products in several files or folders; each must hold one. `envi` may declare a cube's level."""
    products = []
    for source in sources:
        require_utf8(source)
        if not (found := find_products(source, on_error)):
            raise no_product(source)
        for file in (file for product in found for file in product.files):
            if not is_utf8(str(file)):
                require_utf8(str(file))
        products += [cubes.as_declared(product, envi) for product in found] if envi else found
    return products


def one_per_tile(products: Iterable[ProductRef]) -> list[ProductRef]:
    """Of each tile the lowest level, and of that the newest version; sorted by tile."""
    newest_first = sorted(products, key=lambda product: product.revision, reverse=True)
    chosen: dict[int, ProductRef] = {}
    for product in sorted(newest_first, key=lambda product: ORDER.index(product.level)):
        first = chosen.setdefault(product.tile, product)
        if (first.level, first.revision) == (product.level, product.revision) and _differ(first, product):
            raise ProductError(
                f"{first} and {product} differ, but both are tile {product.tile} of {product.datatake}. "
                "Process them one by one, each with its own --out."
            )
    return [chosen[tile] for tile in sorted(chosen)]


def _differ(one: ProductRef, other: ProductRef) -> bool:
    """Two crops of a tile do, and two cubes with one file name; a product and its zip do not."""
    if one.address == other.address:
        return False
    first, second = (image[len(image) // 4].values for image in (cube(one.open()), cube(other.open())))
    return not np.array_equal(first, second, equal_nan=True)


def route_of(product: ProductRef, to: str, parameters: Parameters) -> list[str]:
    """The levels that a product passes through, up to `to`.

    A cube counts as L1C, also in its sensor's geometry. It is put on a map when L1C or a CRS is asked for.
    """
    levels = route(product.level, to, parameters)
    could_be_mapped = product.level == "l1c" and to in ("l1c", "l2a") and parameters.l1c.orthorectify
    if "l1c" in levels or not could_be_mapped or not (to == "l1c" or parameters.asks_for_crs):
        return levels
    tile = product.open(parameters.envi)
    if "line" not in tile.dims:
        crs = tile.rio.crs
        is_utm = not crs or CRS.from_user_input(crs).utm_zone
        return levels if is_utm or not parameters.asks_for_crs else ["l1c", *levels]
    points = footprint.points(tile)
    if points is None or not np.ptp(points, axis=1).any():  # envi.latitude gives all pixels one place
        raise ProductError(
            f"{product} cannot be put on a map, since nothing says where its pixels lie. Put its loc file "
            "beside it and leave out envi.latitude and envi.longitude. Without l1c.crs and --to l1c, it is "
            "corrected in its own geometry."
        )
    return ["l1c", *levels]


def check_files(parameters: Parameters, sections: Sequence[str], tiles: Sequence[xr.Dataset] = ()) -> None:
    """Try the files that some sections name, so that a wrong one is refused before any notebook starts.

    tiles : the radiance that they must fit, where it exists already
    """
    for name, paths in parameters.files(sections).items():
        for file in files_of(paths):
            require_utf8(file)
        if name == "dem.files":
            from enmap_nb.formats.auxiliary import dem

            dem.describe(paths, parameters.dem.datum, parameters.dem.quality)
        elif name.endswith(".reference"):
            from enmap_nb.formats.auxiliary.reference import open_reference

            open_reference(paths)
        elif name in ("l1c.grid", "l1b.water_mask"):
            with raster.opened(paths[0], f"parameter {name}"):
                pass
        elif name == "l2a.radiance_gains":
            from enmap_nb.l2a.bands import gains

            read_numbers(paths[0])
            for tile in tiles:
                gains.apply(tile, paths[0])
    l1c = parameters.l1c
    if "l1c" in sections and l1c.orthorectify and tiles and (l1c.grid or parameters.asks_for_crs):
        from enmap_nb.l1c import grids

        grids.choose(tiles, crs=l1c.crs, pixel_size=l1c.pixel_size, like=l1c.grid)


def check_scene(products: Sequence[ProductRef], passed: Iterable[str], parameters: Parameters) -> None:
    """Check all that the levels `passed` will read. Opening a product finds its damaged files."""
    tiles = [product.open(parameters.envi) for product in products if product.level in ("l1b", "l1c")]
    sections = list(dict.fromkeys(section for level in passed for section in SECTIONS[level]))
    if "l2a" in sections:
        for tile in tiles:
            require_daylight(typical(tile, "sun_zenith", default=0.0), tile.attrs["source"])
    check_files(parameters, sections, tiles)


def of_datatake(products: Sequence[ProductRef], datatake: str | None, origin: object) -> list[ProductRef]:
    """The products of the named datatake, or of the only one."""
    found = sorted({product.datatake for product in products})
    if datatake in found or (datatake is None and len(found) == 1):
        return [product for product in products if datatake in (None, product.datatake)]
    raise ProductError(
        f"{origin} holds the datatakes {', '.join(found)}. "
        "Give each its own scene in params.yaml, and name it there with 'datatake:'."
    )


def with_valid_tables(parameters: Parameters, products: Sequence[ProductRef]) -> Parameters:
    """Name the one calibration table that holds for the datatake, so that adding others changes nothing."""
    uncalibrated = [product for product in products if product.level in ("raw", "l0")]
    if not parameters.l1b.calibration:
        return parameters
    parameters.files(["l1b"])
    table = tables_of(uncalibrated[0], parameters.l1b.calibration) if uncalibrated else None
    return parameters.updated("l1b", calibration=table)


def located(products: Sequence[ProductRef], parameters: Parameters) -> list[xr.Dataset]:
    """The products opened, or none if one of them does not yet say where it lies."""
    are_raw = any(product.level in ("raw", "l0") for product in products)
    return [] if are_raw else [product.open(parameters.envi) for product in products]


def near_area(products: Sequence[ProductRef], parameters: Parameters) -> list[ProductRef]:
    """The products that `l1c.aoi` needs. A miss is an error."""
    if parameters.l1c.aoi is None:
        return list(products)
    from enmap_nb.pipeline.area import StudyArea

    parameters.files(["l1c"])
    area, tiles = StudyArea.of(parameters.l1c), located(products, parameters)
    return list(compress(products, area.needs(tiles)) if area and tiles else products)


def with_chosen_rasters(parameters: Parameters, products: Sequence[ProductRef]) -> Parameters:
    """Name the rasters that the scene needs of a folder, so that the others are not read, and may change."""
    dem, references = parameters.dem, parameters.l1c.reference
    paths = [path for path in references if isinstance(path, Path)]
    if not any(path.is_dir() for path in (*dem.files, *paths)):
        return parameters
    from enmap_nb.catalog import folders

    tiles = located(products, parameters)
    if not dem.quality:
        parameters = parameters.updated("dem", files=folders.chosen(dem.files, tiles, "dem"))
    chosen = folders.chosen(paths, tiles, "reference")
    return parameters.updated("l1c", reference=[*chosen, *(word for word in references if word == "auto")])


def with_downloads(parameters: Parameters, products: Sequence[ProductRef]) -> Parameters:
    """`--online`: fetch the DEM and the reference, unless files are given. A cube gets no reference."""
    if not parameters.dem.files:
        parameters = parameters.updated("dem", fetch=True)
    is_enmap = all("rpc" in tile for tile in located(products, parameters))
    if is_enmap and parameters.l1c.adjust and not parameters.l1c.reference:
        parameters = parameters.updated("l1c", reference=["auto"])
    return parameters
