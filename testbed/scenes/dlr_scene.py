"""DLR's simulated L1B metadata with painted pixels, and GDAL as the judge of where they belong."""

import re
import shutil

import numpy as np
from defusedxml import ElementTree
from pyproj import Transformer
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer

from enmap_nb import formats
from enmap_nb.formats.raster.images import open_dataset

SHAPE = 1024, 1000
COUNTS = {"VNIR": 88, "SWIR": 130}
PER_PIXEL = 60  # counts of the ramps


def metadata(data):
    return next((data / "enmap" / "simulated_dlr").glob("*L1B*METADATA.XML"))


def gdal_rpcs(data):
    """Each detector's RPCs, read from the XML without our reader."""
    bands = ElementTree.parse(metadata(data)).findall("product/navigation/RPC/bandID")
    return {"VNIR": gdal_rpc(bands[0]), "SWIR": gdal_rpc(bands[COUNTS["VNIR"]])}


def gdal_rpc(band):
    """The RPCs in one band's XML element."""
    fields = {}
    for name, value in sorted((element.tag.lower(), float(element.text)) for element in band):
        name = name.replace("row", "line").replace("col", "samp")
        if found := re.fullmatch(r"(\w+)_\d\d", name):
            fields.setdefault(f"{found[1]}_coeff", []).append(value)
        else:
            fields[name] = value
    return RPC(**fields)


def as_gdal(vector):
    """Our 90 numbers as GDAL's RPCs."""
    names = [
        f"{axis}_{kind}" for kind in ("off", "scale") for axis in ("line", "samp", "lat", "long", "height")
    ]
    parts = [f"{axis}_{part}_coeff" for axis in ("line", "samp") for part in ("num", "den")]
    return RPC(**dict(zip(names, vector[:10])), **dict(zip(parts, vector[10:].reshape(4, 20).tolist())))


def gdal_pixels(rpc, lon, lat, height, **options):
    """Lines and columns as zero-based centres; GDAL counts from the corner."""
    with RPCTransformer(rpc, **options) as transformer:
        return (
            np.array(transformer.rowcol(lon, lat, zs=np.broadcast_to(height, len(lon)), op=lambda x: x)) - 0.5
        )


def painted(data, folder):
    """The product, whose odd bands count the lines and whose even bands count the columns."""
    xml = metadata(data)
    folder.mkdir(parents=True)
    shutil.copy(xml, folder)
    ramps = (np.indices(SHAPE) * PER_PIXEL + 1).astype("u2")
    for detector, count in COUNTS.items():
        path = folder / xml.name.replace("METADATA.XML", f"SPECTRAL_IMAGE_{detector}.TIF")
        profile = {"height": SHAPE[0], "width": SHAPE[1], "count": count, "dtype": "uint16"}
        with open_dataset(path, "w", driver="GTiff", interleave="band", sparse_ok=True, **profile) as target:
            target.write(ramps, [1, 2])
    return formats.open_product(folder)


def landed(l1b, product, detector):
    """Longitude and latitude of a sample of map pixels, and the L1B line and column that they show."""
    first = int(np.flatnonzero(l1b["detector"].values == detector)[0])
    shown = []
    for axis in (0, 1):
        band = l1b["radiance"][first + axis]
        low, high = (float(band[corner]) for corner in ((0, 0), (-1, -1)))
        own = product["radiance"].isel(band=product["wavelength"].values == float(band["wavelength"]))
        shown.append((own.values[0, ::9, ::9] - low) / (high - low) * (SHAPE[axis] - 1))
    shown = np.array(shown)
    inner = ((shown > 0.5) & (shown < np.reshape(SHAPE, (2, 1, 1)) - 1.5)).all(axis=0)
    x, y = np.meshgrid(product["x"][::9], product["y"][::9])
    lon, lat = Transformer.from_crs(product.rio.crs, 4326, always_xy=True).transform(x[inner], y[inner])
    return lon, lat, shown[:, inner]
