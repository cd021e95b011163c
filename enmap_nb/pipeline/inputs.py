"""Which of the products that a user gives are processed."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from enmap_nb.errors import ProductError
from enmap_nb.formats import ProductRef, find_products, no_product
from enmap_nb.formats.archives import OnError
from enmap_nb.formats.instrument.calibration import tables_of
from enmap_nb.model import cube
from enmap_nb.pipeline.levels import ORDER
from enmap_nb.pipeline.parameters import Parameters


def by_datatake(products: Sequence[ProductRef]) -> dict[str, list[ProductRef]]:
    """Products grouped by their datatake's name."""
    names = sorted({product.datatake for product in products})
    return {name: [product for product in products if product.datatake == name] for name in names}


def find_all(sources: Sequence[str | Path], on_error: OnError | None = None) -> list[ProductRef]:
    """The products in several files or folders; each must hold one."""
    products = []
    for source in sources:
        if not (found := find_products(source, on_error)):
            raise no_product(source)
        products += found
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
    return parameters.model_copy(update={"l1b": parameters.l1b.model_copy(update={"calibration": table})})
