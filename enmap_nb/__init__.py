"""The open processing chain for the EnMAP imaging spectrometer."""

from importlib import import_module

from enmap_nb import released

released.install()

__version__ = "0.1.0"
__all__ = ["EnmapError", "__version__", "formats", "open_product", "validation"]

_HOMES = {"EnmapError": "errors", "open_product": "formats"}


def __getattr__(name: str) -> object:
    # Loaded on first use, so that `import enmap_nb` does not pay for xarray and GDAL.
    if name in ("formats", "validation"):
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
