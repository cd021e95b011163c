"""Reading and writing products

An L1C tile of 224 × 1024 × 1000 samples with its pixel mask. The floor of writing is GDAL storing the same
counts uncompressed, and that of reading is GDAL loading them. Times are CPU seconds of all threads; each
case is a process of its own, with compiled kernels, whose imports are left out.
"""

import json
import re
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory

import dask
import dask.array as da
import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr

from enmap_nb.formats import open_product, write_product
from enmap_nb.formats.parameters import OutputParameters
from enmap_nb.formats.raster import grids
from enmap_nb.scene import quality
from testbed import ROOT, Figure

SHAPE = (224, 1024, 1000)


def _tile(shape=SHAPE):
    """Blocks cost nothing to make, so that only the writer is timed."""
    block = np.random.default_rng(0).normal(50, 0.3, (4, *shape[1:])).astype("f4")
    chunks = ((4,) * (shape[0] // 4), shape[1:2], shape[2:])
    cube, mask = (
        da.map_blocks(lambda block_id=None, v=values: v, chunks=chunks, meta=values[:0])
        for values in (block, (block > 51).astype("u1"))
    )
    wavelength = np.linspace(420, 2450, shape[0])
    coords = grids.band_coordinates(wavelength, np.full(shape[0], 9.0), grids.guess_detector(wavelength))
    columns = np.tile(np.arange(shape[2], dtype="f4"), (shape[1], 1))
    layers = {f"source_column_{name}": (("y", "x"), columns) for name in ("vnir", "swir")}
    tile = xr.Dataset(
        {"radiance": (("band", "y", "x"), cube), "pixel_mask": (("band", "y", "x"), mask)} | layers,
        coords,
        {"level": "L1C"},
    )
    return tile.assign_coords(
        y=5e6 - 30.0 * np.arange(shape[1]), x=6e5 + 30.0 * np.arange(shape[2])
    ).rio.write_crs(32632)


def _cube(folder):
    return next(folder.glob("*SPECTRAL_IMAGE.TIF"))


def _case(action, argument, root):
    if action == "write":
        write_product(_tile(), root / argument, OutputParameters(format=argument))
    elif action == "assess":
        quality.assess(open_product(root / argument))
    elif action == "read":
        open_product(root / argument)["radiance"].data.map_blocks(
            lambda block: block[:, :1, :1].copy()
        ).compute()
    elif argument == "read":
        with rasterio.open(_cube(root / "geotiff")) as image:
            for band in image.indexes:
                image.read(band)
    else:
        with rasterio.open(_cube(root / "geotiff")) as image:
            plane, profile = image.read(1), image.profile
        with rasterio.open(root / "floor.tif", "w", **profile) as copy:
            for band in copy.indexes:
                copy.write(plane, band)


def _run(*arguments):
    command = [sys.executable, "-m", "benchmarks.speed.products", *map(str, arguments)]
    return json.loads(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)


def peak_gigabytes():
    """Of this process alone; `ru_maxrss` would start from its parent's peak."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e6


def measure():
    with TemporaryDirectory() as temporary:
        root, peaks = Path(temporary), []

        def against(floor, what, *case):
            seconds, peak = _run(*case, root)
            peaks.append(peak)
            return Figure(f"{what}: {seconds:.1f} s, over the floor", seconds / floor, "timing", "×")

        write_product(_tile(), root / "geotiff")
        writing, reading = (_run("floor", action, root)[0] for action in ("write", "read"))
        yield Figure("Floor of writing", writing, "timing", "s")
        yield Figure("Floor of reading", reading, "timing", "s")
        yield against(reading, "Reading as float32", "read", "geotiff")
        yield against(reading, "Quality control", "assess", "geotiff")
        with zipfile.ZipFile(root / "order.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for path in (root / "geotiff").iterdir():
                archive.write(path, path.name)
        yield against(reading, "Reading from a zip", "read", "order.zip")
        by_pixel = (root / "geotiff").rename(root / "by_pixel")
        with rasterio.Env(GDAL_CACHEMAX=2**27):
            rasterio.shutil.copy(_cube(by_pixel), root / "pixels.tif", interleave="pixel")
        (root / "pixels.tif").replace(_cube(by_pixel))
        yield against(reading, "Reading a pixel-interleaved file", "read", "by_pixel")
        for container in ("geotiff", "bsq", "bip", "cog", "jpeg2000", "netcdf", "zarr"):
            yield against(writing, f"Writing {container}", "write", container)
            shutil.rmtree(root / container)
        yield Figure("Highest peak memory of all cases", max(peaks), "timing", "GB", at_most=2)


if __name__ == "__main__":
    with TemporaryDirectory() as warm:
        write_product(_tile((8, 40, 40)), Path(warm, "out"), review=quality.assess)
    start = time.process_time()
    with dask.config.set(num_workers=2), rasterio.Env(GDAL_CACHEMAX=2**26):
        _case(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
    print(json.dumps([time.process_time() - start, peak_gigabytes()]))
