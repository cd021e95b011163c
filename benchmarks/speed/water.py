"""L2A over water

A full tile (224 × 1024 × 1000) of water in mode `water`, against one of forest in mode `land`: from a file of
radiance to the written product, as library calls with the default parameters, each in a process of its own.
Both tiles have EnMAP's noise, and the water's constituents change across it. Times are CPU seconds.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np

from benchmarks.speed.products import peak_gigabytes
from enmap_nb import formats
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.instrument.bands import noise
from enmap_nb.water import model
from testbed import ROOT, Figure
from testbed.scenes import l2a
from testbed.scenes import water as water_cases


def write_tile(mode: str, folder: Path, shape: tuple[int, int]) -> None:
    bands = water_cases.enmap_bands((400, 2500))
    wavelength = bands["wavelength"].values
    table = solve(Conditions(), Angles(45.0, 160.0, 20.0, 100.0), aot550=0.15).resample(
        wavelength, bands["fwhm"]
    )
    if mode == "water":
        ends = [
            model.reflectance(wavelength, *water) + 0.007 * (wavelength / 440) ** -2
            for water in ((0.3, 0.3, 0.02), (8, 15, 0.6))
        ]
    else:
        ends = [scale * water_cases.forest(wavelength) for scale in (0.8, 1.3)]
    across = table.at(0.15, 1.5, 0).radiance(np.linspace(*ends, shape[1])).T[:, None].astype("f4")
    random = da.random.default_rng(0).standard_normal(
        (len(wavelength), *shape), dtype="f4", chunks=(4, -1, -1)
    )
    along, sideways = np.mgrid[0 : 1 : shape[0] * 1j, 0 : 1 : shape[1] * 1j]
    angles = Angles(45 + 0.3 * along, 160.0, 19 + 2.6 * sideways, 100.0)
    tile = water_cases.as_tile(across + noise(bands, across) * random, bands, angles, 0.0)
    formats.write_product(tile, folder)


def correct(mode: str, source: str, target: str) -> None:
    start = time.process_time()
    formats.write_product(l2a.correct(formats.open_product(source), mode=mode), target)
    print(time.process_time() - start, peak_gigabytes())


def measure():
    seconds = {}
    for mode in ("land", "water"):
        for shape in ((64, 64), (1024, 1000)):  # the small one compiles the kernels
            with tempfile.TemporaryDirectory() as folder:
                write_tile(mode, Path(folder, "l1c"), shape)
                command = [sys.executable, "-m", __name__, mode, f"{folder}/l1c", f"{folder}/l2a"]
                output = subprocess.run(
                    command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True
                ).stdout
        seconds[mode], memory = map(float, output.split())
        yield Figure(f"A tile of {mode}", seconds[mode], "timing", "s")
        yield Figure(f"Peak memory over {mode}", memory, "timing", "GB", at_most=2)
    yield Figure("Water over land", seconds["water"] / seconds["land"], "timing", "×", at_most=2)


if __name__ == "__main__":
    correct(*sys.argv[1:])
