"""Finishing a streamed GeoTIFF: its description, and its conversion to the container that was asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil

from enmap_nb.formats import images
from enmap_nb.formats.products import PRODUCER


@dataclass(frozen=True)
class Description:
    """What lets an image open right without the XML. `per_band` has the keys of `images.Image.per_band`."""

    name: str
    nodata: float | None = None
    units: str = ""
    per_band: Mapping[str, np.ndarray] = field(default_factory=dict)
    tags: Mapping[str, str] = field(default_factory=dict)


def gdal_settings() -> rasterio.Env:
    """No side files, and a small cache, so that memory stays flat."""
    return rasterio.Env(GDAL_PAM_ENABLED="NO", GDAL_CACHEMAX=2**26, GDAL_NUM_THREADS="1")


def describe(path: Path, description: Description) -> None:
    """Write tags as QGIS, the EnMAP-Box and GDAL's IMAGERY domain expect them."""
    per_band = description.per_band
    with images.open_dataset(path, "r+") as image:
        image.update_tags(producer=PRODUCER, **description.tags)
        if description.nodata is not None:
            image.nodata = description.nodata
        if description.units:
            image.units = [description.units] * image.count
        if "gain" in per_band:
            image.scales, image.offsets = per_band["gain"].tolist(), per_band["offset"].tolist()
        if "wavelength" not in per_band:
            image.descriptions = [description.name] * image.count
            return
        for band, (centre, width, good) in enumerate(
            zip(*(per_band[key] for key in ("wavelength", "fwhm", "bbl"))), 1
        ):
            image.set_band_description(band, f"band {band} ({centre:g} Nanometers)")
            image.update_tags(
                band, wavelength=centre, fwhm=width, bbl=int(good), wavelength_units="Nanometers"
            )
            micrometres = {"CENTRAL_WAVELENGTH_UM": f"{centre / 1000:.9g}", "FWHM_UM": f"{width / 1000:.9g}"}
            image.update_tags(band, ns="IMAGERY", **micrometres)


def compress(path: Path) -> None:
    """Deflate an image of flags, which shrinks a hundredfold."""
    plain = path.rename(path.with_suffix(".plain"))
    with images.open_dataset(plain) as source:
        options = {
            "compress": "deflate",
            "zlevel": 1,
            "interleave": "band",
            "blockysize": min(256, source.height),
        }
        rasterio.shutil.copy(source, path, driver="GTiff", **options)
    plain.unlink()
