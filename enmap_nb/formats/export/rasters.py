"""One variable as a GeoTIFF, a COG or an ENVI file, with its wavelengths, scale and no-data value."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr

from enmap_nb import model, portable, records
from enmap_nb.errors import ParameterError
from enmap_nb.formats import envi, products
from enmap_nb.formats.export.spool import Spool, spooled
from enmap_nb.formats.raster import grids, images

FORMATS = ("geotiff", "cog", "envi")
_PACKING = {"compress": "deflate", "bigtiff": "if_safer"}


@dataclass(frozen=True)
class _Planes:
    """What each plane of the file holds. `spectral` has `wavelength`, `fwhm` and `bbl`, or nothing."""

    names: list[str]
    times: list[str]
    spectral: dict[str, np.ndarray]
    step: float
    nodata: float | None
    units: str
    tags: dict[str, str]


def paths(path: Path, kind: str) -> list[Path]:
    """The image, and for ENVI its header."""
    if kind != "envi":
        return [path]
    return [path.with_suffix(".bsq") if path.suffix.lower() == ".hdr" else path, path.with_suffix(".hdr")]


def write(
    tile: xr.Dataset, name: str, path: Path, kind: str, dtype: str | None, times: Sequence[np.datetime64]
) -> None:
    """`times` has one entry for each date. The folder of `path` must be free for working files."""
    variable = tile.variables[name]
    values, step, nodata = variable.data, 1.0, np.nan
    if variable.dtype.kind != "f":
        values = values.astype("u1") if variable.dtype.kind == "b" else values
        nodata = portable.NODATA.get(name, 0)
    elif dtype == "int16" or (dtype is None and name == "reflectance"):
        if variable.attrs.get("units", "1") != "1":
            raise ParameterError(f"{name} does not fit int16 in steps of 0.0001. Export it as float32.")
        step, nodata = products.REFLECTANCE_GAIN, products.REFLECTANCE_NODATA
        values = values.map_blocks(_counts, dtype="i2") if isinstance(values, da.Array) else _counts(values)
    else:
        values = values.astype("f8" if name in ("longitude", "latitude") else "f4")
    planes = _described(tile, name, times, step, nodata)
    (spool,) = spooled([values], path.parent)
    transform, crs = grids.georeference(tile)
    profile = {"height": spool.shape[-2], "width": spool.shape[-1], "dtype": spool.dtype.name}
    profile |= {"count": len(planes.names), "transform": transform, "crs": crs}
    with rasterio.Env(GDAL_PAM_ENABLED="NO", GDAL_CACHEMAX=2**27, GDAL_NUM_THREADS="1"):
        if kind == "envi":
            _write_envi(spool, path, profile, planes, name)
            return
        plain = path.with_name(".plain.tif") if kind == "cog" else path
        _write_geotiff(spool, plain, profile, planes)
        if kind == "cog":
            with images.open_dataset(plain) as source:
                options = {
                    "blocksize": 256,
                    "level": 1,
                    "predictor": "yes",
                    "resampling": "nearest",
                    **_PACKING,
                }
                rasterio.shutil.copy(source, path, driver="COG", **options)
    with images.open_dataset(path) as written:  # GDAL does not raise when it closes a file on a full disk
        written.read(written.count)


def _counts(values: np.ndarray) -> np.ndarray:
    counts = np.rint(values / np.float32(products.REFLECTANCE_GAIN)).clip(-32767, 32767)
    return np.where(np.isnan(counts), products.REFLECTANCE_NODATA, counts).astype("i2")


def _described(
    tile: xr.Dataset, name: str, times: Sequence[np.datetime64], step: float, nodata: float | None
) -> _Planes:
    variable = tile.variables[name]
    names, spectral = [name], {}
    if "band" in variable.dims:
        labels = (
            tile["band_name"].values
            if "band_name" in tile.coords
            else [f"band {number}" for number in tile["band"].values]
        )
        names = list(labels)
        if "wavelength" in tile.coords and np.isfinite(centres := tile["wavelength"].values).all():
            spectral = {
                "wavelength": centres,
                "fwhm": tile["fwhm"].values,
                "bbl": model.good_bands(tile).astype(int),
            }
            names = [f"{label} ({centre:g} Nanometers)" for label, centre in zip(labels, centres)]
    elif variable.ndim - ("time" in variable.dims) > 2:
        raise ParameterError(f"{name} has bands of its own. Export it as netCDF (.nc).")
    stamps = [f"{np.datetime_as_string(time, 's')}Z" for time in times if not np.isnat(time)]
    tags = {
        "producer": products.PRODUCER,
        "quantity": name,
        "sensor": str(tile.attrs.get("sensor", "unknown")),
    }
    tags |= {
        key: " ".join(map(str, np.ravel(value)))
        for key, value in variable.attrs.items()
        if key.startswith(("flag_", "formula", "long_name"))
    }
    if found := records.findings(tile):
        tags["findings"] = json.dumps([{**asdict(one), "values": {}} for one in found])
    each: list[str] = []
    if "time" in variable.dims:
        each = np.repeat(stamps, len(names)).tolist()
        spectral = {key: np.tile(values, len(stamps)) for key, values in spectral.items()}
        names = [f"{stamp} {label}" for stamp in stamps for label in names]
    elif stamps:
        tags["acquisition_time"] = stamps[0]
    units = str(variable.attrs.get("units", ""))
    return _Planes(names, each, spectral, step, nodata, "" if units == "1" else units, tags)


def _write_geotiff(spool: Spool, path: Path, profile: dict[str, Any], planes: _Planes) -> None:
    options = {
        "interleave": "band",
        "zlevel": 1,
        "predictor": 3 if spool.dtype.kind == "f" else 2,
        **_PACKING,
    }
    options |= {"tiled": True} if min(spool.shape[-2:]) > 256 else {}
    count = profile["count"]
    with images.open_dataset(
        path, "w", driver="GTiff", nodata=planes.nodata, photometric="minisblack", **profile, **options
    ) as image:
        image.update_tags(**planes.tags)
        image.descriptions, image.units = planes.names, [planes.units] * count
        image.scales, image.offsets = [planes.step] * count, [0.0] * count
        for number, time in enumerate(planes.times, 1):
            image.update_tags(number, time=time)
        for number, (centre, width, good) in enumerate(zip(*planes.spectral.values()), 1):
            image.update_tags(number, wavelength=centre, fwhm=width, bbl=good, wavelength_units="Nanometers")
            image.update_tags(
                number,
                ns="IMAGERY",
                CENTRAL_WAVELENGTH_UM=f"{centre / 1000:.9g}",
                FWHM_UM=f"{width / 1000:.9g}",
            )
        for number, (_, plane) in enumerate(spool.planes(), 1):
            image.write(plane, number)
    spool.path.unlink()


def _write_envi(spool: Spool, path: Path, profile: dict[str, Any], planes: _Planes, name: str) -> None:
    """GDAL knows ENVI's words for the map and the type, so it is asked to write a file of one pixel."""
    pixel = path.with_name(".pixel.img")
    images.open_dataset(pixel, "w", driver="ENVI", **profile | {"count": 1, "height": 1, "width": 1}).close()
    known = envi.read_header(pixel.with_suffix(".hdr")).fields
    count = profile["count"]
    fields: dict[str, object] = {
        "description": [f"{name} made by {products.PRODUCER}"],
        "samples": profile["width"],
        "lines": profile["height"],
        "bands": count,
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": known["data type"],
        "interleave": "bsq",
        "byte order": 0,
        **{
            key: [known[key]]
            for key in ("map info", "projection info", "coordinate system string")
            if key in known
        },
        "band names": [label.replace(",", " ") for label in planes.names],
        "data gain values": [planes.step] * count,
        "data offset values": [0] * count,
        "sensor type": planes.tags["sensor"],
    }
    optional = {
        "data ignore value": planes.nodata,
        "data units": planes.units or None,
        "acquisition time": planes.tags.get("acquisition_time"),
        "reflectance scale factor": round(1 / planes.step) if name == "reflectance" else None,
        "wavelength units": "Nanometers" if planes.spectral else None,
    }
    fields |= {key: value for key, value in optional.items() if value is not None} | planes.spectral
    envi.write_header(path.with_suffix(".hdr"), fields)
    spool.path.rename(path)
