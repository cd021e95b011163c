"""Finishing a streamed GeoTIFF: its description, and its conversion to the container that was asked for."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import rasterio
import rasterio.shutil

from enmap_nb import threads
from enmap_nb.formats import envi
from enmap_nb.formats.archives import Member
from enmap_nb.formats.products import PRODUCER, REFLECTANCE_GAIN
from enmap_nb.formats.raster import images

T = TypeVar("T")

# Small tiles keep memory low, since a tile holds every band.
_COG = {"blocksize": 256, "compress": "deflate", "level": 1, "predictor": "yes", "bigtiff": "if_safer"}
_JPEG2000 = {"reversible": "yes", "quality": 100, "ycc": "no", "blockxsize": 256, "blockysize": 256}


@dataclass(frozen=True)
class Description:
    """What lets an image open right without the XML.

    `per_band` has the keys of `images.Image.per_band` and, for scaled values, their `mean` and `deviation`.
    """

    name: str
    nodata: float | None
    units: str
    per_band: Mapping[str, np.ndarray]
    tags: Mapping[str, str] = field(default_factory=dict)

    def of_bands(self, bands: np.ndarray) -> "Description":
        return replace(self, per_band={key: values[bands] for key, values in self.per_band.items()})


def gdal_settings() -> rasterio.Env:
    """No side files, one thread for the same bytes, and a small cache for flat memory."""
    return rasterio.Env(GDAL_PAM_ENABLED="NO", GDAL_CACHEMAX=2**26, GDAL_NUM_THREADS="1")


def each(function: Callable[[T], Path], items: Iterable[T]) -> list[Path]:
    """Make one file for each item, side by side. GDAL's settings belong to a thread."""

    def make(item: T) -> Path:
        with gdal_settings():
            return function(item)

    return threads.each(make, items)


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
        image.descriptions = _band_names(description, image.count)
        for index, centre in enumerate(per_band.get("wavelength", ())):
            width, good = per_band["fwhm"][index], per_band["bbl"][index]
            image.update_tags(
                index + 1, wavelength=centre, fwhm=width, bbl=good, wavelength_units="Nanometers"
            )
            micrometres = {"CENTRAL_WAVELENGTH_UM": f"{centre / 1000:.9g}", "FWHM_UM": f"{width / 1000:.9g}"}
            image.update_tags(index + 1, ns="IMAGERY", **micrometres)
    # GDAL does not raise when it fails to close a file on a full disk.
    with images.open_dataset(path) as image:
        if image.tags().get("producer") != PRODUCER:
            raise OSError(0, f"{path.name} was not written whole")


def _band_names(description: Description, count: int) -> list[str]:
    if "wavelength" not in description.per_band:
        return [description.name] * count
    centres = description.per_band["wavelength"]
    return [f"band {number} ({centre:g} Nanometers)" for number, centre in enumerate(centres, start=1)]


def pack(path: Path) -> Path:
    """Compress an image of flags."""
    plain = path.rename(path.with_suffix(".plain"))
    with images.open_dataset(plain) as source:
        options = {"compress": "deflate", "blockysize": min(256, source.height)}
        rasterio.shutil.copy(source, path, driver="GTiff", interleave="band", **options)
    plain.unlink()
    images.open_image(Member(path))  # GDAL does not raise on a full disk
    return path


def write_small(path: Path, values: np.ndarray, **profile: object) -> None:
    """A GeoTIFF of (band, row, column), made in memory so that a full disk raises."""
    count, height, width = values.shape
    with rasterio.MemoryFile() as memory:
        shape = {"count": count, "height": height, "width": width, "dtype": values.dtype}
        with images.open_dataset(memory.name, "w", driver="GTiff", **shape, **profile) as image:
            image.write(values)
        path.write_bytes(memory.read())


def convert(path: Path, description: Description, container: str) -> Path:
    """Replace a described GeoTIFF by a `cog`, `jpeg2000` or ENVI file of the same values."""
    if container == "geotiff":
        return path
    plain = path.rename(path.with_suffix(".plain.tif"))
    if container in envi.AXES:
        target = path.with_suffix(f".{container.upper()}")
        _to_envi(images.open_image(Member(plain)), target, description, container)
    else:
        target = path if container == "cog" else path.with_suffix(".JP2")
        # JPEG 2000 has no place for a no-data value, so GDAL keeps it in a side file.
        settings = rasterio.Env(GDAL_CACHEMAX=2**28, GDAL_PAM_ENABLED="NO" if container == "cog" else "YES")
        with settings, images.open_dataset(plain) as source:
            if container == "cog":
                rasterio.shutil.copy(source, target, driver="COG", resampling="nearest", **_COG)
            else:
                rasterio.shutil.copy(source, target, driver="JP2OpenJPEG", codec="JP2", **_JPEG2000)
        images.open_image(Member(target))
    plain.unlink()
    return target


def _to_envi(image: images.Image, target: Path, description: Description, interleave: str) -> None:
    bands, rows, columns = image.shape
    with target.open("wb") as file:
        if interleave == "bsq":
            file.writelines(image.read([band]).data for band in range(bands))
        else:
            step = max(images.SLAB_BYTES // (bands * columns * image.dtype.itemsize), 1)
            for start in range(0, rows, step):
                for row in image.read_rows(start, min(start + step, rows)).transpose(envi.AXES[interleave]):
                    file.write(np.ascontiguousarray(row).data)
    per_band = description.per_band
    fields: dict[str, object] = {
        "description": [f"{description.name} made by {PRODUCER}"],
        "samples": columns,
        "lines": rows,
        "bands": bands,
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": next(code for code, kind in envi.DATA_TYPES.items() if np.dtype(kind) == image.dtype),
        "interleave": interleave,
        "byte order": 0,
        **_map_fields(image, target),
        "data ignore value": description.nodata,
        "data gain values": per_band["gain"],
        "data offset values": per_band["offset"],
        "band names": _band_names(description, bands),
        "producer": PRODUCER,
    }
    if description.name == "reflectance":
        fields["reflectance scale factor"] = round(1 / REFLECTANCE_GAIN)
    else:
        fields["data units"] = description.units
    if "wavelength" in per_band:
        fields |= {"wavelength units": "Nanometers"} | {
            key: per_band[key] for key in ("wavelength", "fwhm", "bbl")
        }
    envi.write_header(target.with_suffix(".HDR"), fields)


def _map_fields(image: images.Image, target: Path) -> dict[str, list[str]]:
    """ENVI's words for a projection, which GDAL knows: it is asked to write a file of one pixel."""
    if image.transform is None:
        return {}
    pixel = target.with_name("pixel.img")
    profile = {"count": 1, "height": 1, "width": 1, "dtype": "uint8", "transform": image.transform}
    images.open_dataset(pixel, "w", driver="ENVI", crs=image.crs, **profile).close()
    fields = envi.read_header(pixel.with_suffix(".hdr")).fields
    pixel.unlink()
    pixel.with_suffix(".hdr").unlink()
    return {
        key: [fields[key]]
        for key in ("map info", "projection info", "coordinate system string")
        if key in fields
    }
