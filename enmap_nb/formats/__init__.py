"""The only code that knows file layouts."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from enmap_nb.formats.layouts import find_products, no_product, open_product
    from enmap_nb.formats.products import ProductRef
    from enmap_nb.formats.writer import write_product

__all__ = ["ProductRef", "find_products", "no_product", "open_product", "write_product"]

_HOMES = {
    "ProductRef": "products",
    "find_products": "layouts",
    "no_product": "layouts",
    "open_product": "layouts",
    "write_product": "writer",
}


def __getattr__(name: str) -> object:
    # Loaded on first use, so that checking parameters does not pay for xarray and GDAL.
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
