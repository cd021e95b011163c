"""A stack of 20 full tiles, and 1000 plots from it

One L2A product of 224 × 1200 × 1200 samples with its uncertainty and pixel mask is linked under 20 dates and
shifted by a few pixels for each, so all dates are laid on a common grid. Each case is a process of its own
with two threads. Bytes are those that the process asked the system for; the files stay in its cache.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import dask
import dask.array as da
import numpy as np
import psutil
import shapely

import enmap_nb as en
from enmap_nb import formats
from testbed import ROOT, Figure
from testbed.scenes.study_area import LEFT, TOP, bands, product

SIDE, DATES, PLOTS = 1200, 20, 1000


def _write(folder):
    flat = product((SIDE, SIDE), coords=bands(slice(4)))
    tile = flat.drop_dims("band").assign_coords(bands())
    blocks = {name: flat[name].values for name in ("reflectance", "reflectance_uncertainty")}
    for name, block in (blocks | {"pixel_mask": np.zeros((4, SIDE, SIDE), "u1")}).items():
        cube = da.concatenate([da.from_array(block, -1, name=False)] * (tile.sizes["band"] // 4))
        tile[name] = ("band", "y", "x"), cube
    tile["reflectance_uncertainty"].encoding["scale_factor"] = 1e-4
    formats.write_product(tile, folder / "0")
    for day in range(1, DATES):  # Under one name, dask would read each block once for all dates, and keep it.
        shutil.copytree(folder / "0", folder / str(day), copy_function=os.link)


def _plots(rows):
    places = np.random.default_rng(0).uniform((30, 30), (SIDE - 30, rows - 30), (PLOTS, 2))
    return list(shapely.buffer(shapely.points((LEFT, TOP) + places * (30, -30)), 75))


def _case(action, folder):
    dask.config.set(num_workers=2)
    tiles = [
        en.open_product(f"{folder}/{day}").assign_attrs(start_time=f"2024-06-{day + 1:02}")
        for day in range(DATES)
    ]
    tiles = [
        tile.assign_coords(x=tile["x"] + 30 * day, y=tile["y"] - 30 * day) for day, tile in enumerate(tiles)
    ]
    _ = en.stack, en.extract, en.index
    before, start = psutil.Process().io_counters().read_chars, time.process_time()
    series = en.stack(tiles)
    if action == "index":
        assert np.isfinite(en.index(series, "NDVI")["NDVI"].mean(("y", "x")).values).all()
    elif action == "plots":
        table = en.extract(series, _plots(SIDE))
        assert len(table) == PLOTS * DATES * table["wavelength"].nunique() and table["pixels"].min() > 10
    elif action == "farm":
        assert en.extract(series, _plots(170))["pixels"].min() > 10
    read = psutil.Process().io_counters().read_chars - before
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(json.dumps([peak, read, time.process_time() - start]))


def _run(action, folder):
    command = [sys.executable, "-m", __name__, action, str(folder)]
    return json.loads(
        subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1]
    )


def measure():
    cases = {
        "stack": "Making the stack",
        "index": "The mean NDVI of each date",
        "farm": "1000 plots in the first 5 km of rows",
        "plots": "1000 plots all over the tile",
    }
    with TemporaryDirectory() as top:
        _write(folder := Path(top) / "tile")
        stored = sum(file.stat().st_size for file in folder.glob("*/*"))
        yield Figure("Size of the 20 products", stored / 1e9, "timing", "GB")
        for action, label in cases.items():
            peak, read, seconds = _run(action, folder)
            yield Figure(f"{label}: peak memory", peak / 1e9, "timing", "GB", at_most=2)
            yield Figure(f"{label}: share of the products that is read", 100 * read / stored, "timing", "%")
            yield Figure(f"{label}: CPU time", seconds, "timing", "s")


if __name__ == "__main__":
    _case(*sys.argv[1:])
