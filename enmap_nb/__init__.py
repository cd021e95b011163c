"""The open processing chain for the EnMAP imaging spectrometer. `__init__.pyi` lists its public names."""

import lazy_loader

from enmap_nb import caches, released

__version__ = "0.1.0"

caches.prepare()
released.install()

# Names load on first use, so that `import enmap_nb` does not pay for xarray and GDAL.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ += ["__version__"]
