"""L1B to L2A as library calls

A simulated tile of 224 × 1024 × 1000 with hills, clouds and smile is read, orthorectified with a DEM,
corrected over land (masks, aerosol, vapour, terrain, adjacency, smile) and written, in a process of its own.
Times are wall seconds after the imports, with compiled kernels and an atmosphere that is not cached.
"Everything" adds uncertainty, and removes the haze and cirrus of a tile that has both. The ten tiles have
their own geometry, but all the first one's pixels. Single timings on the test machine scatter by a fifth, so
the warp and the one tile are each the median of three alternating runs. The pixel work is the pass that
reads, resamples, corrects and writes the cube; its figure is the median of seven pairs of passes.
"""

import json
import os
import shutil
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import dask
import dask.array as da
import numpy as np

from benchmarks.speed import chain
from enmap_nb import formats
from enmap_nb.atmosphere import solar
from enmap_nb.l2a.land import aerosol
from enmap_nb.model import BANDS_PER_BLOCK
from enmap_nb.scene.parameters import Parameters as Dem
from enmap_nb.simulate.ground.weather import Weather
from enmap_nb.simulate.tiles import simulate_l1b
from testbed import Figure
from testbed.scenes.l2a import correct, to_l1c


def write_input(folder, tiles, lines=1024, columns=1000):
    simulation = simulate_l1b(
        lines, columns, tiles=tiles, weather=Weather(cloud_cover=0.05), smile=True, lazy=True
    )
    folder.mkdir()
    simulation.write_dem(folder / "dem.tif")
    first = formats.open_product(formats.write_product(simulation.tiles[0], folder / "0"))
    for index, tile in enumerate(simulation.tiles[1:], 1):
        formats.write_product(tile.assign(radiance=first["radiance"].variable), folder / str(index))
    formats.write_product(veiled(first), folder / "veiled")


def veiled(tile):
    """The tile under streaks of cirrus and a patch of haze. They need only be good enough to be found."""
    wavelength = tile["wavelength"].values[:, None, None]
    white = solar.band_irradiance(tile["wavelength"].values, tile["fwhm"].values)[:, None, None] / 4
    line, column = np.indices(tile["radiance"].shape[1:], "f4")
    cirrus = 0.012 * np.maximum(np.sin(line / 9 + column / 30), 0)
    haze = 0.04 * np.exp(-((np.hypot(line - line.mean(), column - column.mean()) / (0.15 * len(line))) ** 2))
    spectra = np.where(np.abs(wavelength - 1380) < 60, 1, 2), (wavelength / 550) ** -1.3 * (wavelength < 1300)
    added = sum(
        da.from_array((white * spectrum).astype("f4"), (BANDS_PER_BLOCK, 1, 1)) * image.astype("f4")
        for spectrum, image in zip(spectra, (cirrus, haze))
    )
    return tile.assign(radiance=tile["radiance"].copy(data=tile["radiance"].data + added))


def corrected(folder, tiles, everything):
    """Lazy L2A tiles."""
    dem = folder / "dem.tif"
    names = ["veiled"] if everything else map(str, range(tiles))
    mapped = to_l1c([formats.open_product(folder / name) for name in names], Dem(files=[dem]))
    steps = dict.fromkeys(("uncertainty", "haze", "cirrus"), bool(everything))
    return correct(mapped, dem, **steps)


def writing(tile, folder, threads=2):
    """Seconds for the pass over the pixels, up to the finished product."""
    shutil.rmtree(folder / "l2a", ignore_errors=True)
    start = time.perf_counter()
    with dask.config.set(num_workers=threads):
        formats.write_product(tile, folder / "l2a")
    return time.perf_counter() - start


def process(folder, tiles, everything):
    """Seconds from the files of L1B to those of L2A."""
    dask.config.set(num_workers=2)
    start = time.perf_counter()
    lazy = corrected(folder, tiles, everything)
    return time.perf_counter() - start + sum(writing(tile, folder) for tile in lazy)


def veil_shares(folder):
    """Shares [%] of the last product from which cirrus and haze were removed."""
    tile = formats.open_product(folder / "l2a")
    seen = np.isfinite(tile["aot550"].values)
    removed = tile["cirrus_reflectance"].values > 0, tile["aot550_source"].values == aerosol.HAZE
    return [100 * mask[seen].mean() for mask in removed]


def apart(folder, tiles=1, everything=0):
    """Seconds and peak memory [GB]."""
    with TemporaryDirectory() as cache:
        command = (sys.executable, "-m", __name__, folder, str(tiles), str(everything))
        _, memory = chain.run(*command, ENMAP_NB_CACHE=cache, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    return json.loads((folder / "seconds.json").read_text()), memory


def thread_gains(folder):
    """One thread's time over two threads', for pairs of passes that follow each other."""
    (tile,) = corrected(folder, 1, everything=0)
    writing(tile, folder)
    return [writing(tile, folder, 1) / writing(tile, folder, 2) for _ in range(7)]


def whole_command(folder, tiles):
    """Seconds and peak memory [GB] of `enmap-nb process`."""
    with TemporaryDirectory() as out:
        inputs = (folder / str(index) for index in range(tiles))
        options = "--dem", folder / "dem.tif", "--out", out
        return chain.run(chain.COMMAND, "process", *inputs, *options, ENMAP_NB_CACHE=f"{out}/cache")


def measure():
    with TemporaryDirectory() as temporary:
        small, full = Path(temporary, "small"), Path(temporary, "full")
        write_input(small, 1, 96, 96)
        apart(small, everything=1)
        write_input(full, 10)
        os.sync()
        rounds = [(chain.warp_seconds(), *apart(full)) for _ in range(3)]
        warp, seconds, memory = np.median(rounds, axis=0)
        yield Figure("GDAL's warp", warp, "timing", "s")
        yield Figure("One tile", seconds, "timing", "s")
        yield Figure("One tile over GDAL's warp", seconds / warp, "timing", "times", at_most=1.5)
        yield Figure("Peak memory", memory, "timing", "GB", at_most=2)
        more, most = apart(full, everything=1)
        yield Figure("With everything, over the warp", more / warp, "timing", "times", at_most=2.25)
        yield Figure("Peak memory with everything", most, "timing", "GB", at_most=2)
        for name, share in zip(("cirrus", "haze"), veil_shares(full)):
            yield Figure(f"Pixels cleared of {name} in that run", share, "timing", "%", at_least=1)
        gains, what = thread_gains(full), "Two threads against one, pixel work"
        yield Figure(what, np.median(gains), "timing", "times faster", at_least=1.6)
        yield Figure(f"{what}: the worst pair", min(gains), "timing", "times faster")
        longer, larger = apart(full, tiles=10)
        yield Figure("Ten tiles against one: time", longer / seconds, "timing", "times", at_most=11)
        yield Figure("Ten tiles against one: memory", larger / memory, "timing", "times", at_most=1.2)
        whole_command(small, 1)
        one, ten = (whole_command(full, tiles) for tiles in (1, 10))
        for what, first, second, bar in zip(("time", "memory"), one, ten, (11, 1.2)):
            yield Figure(
                f"The same for `enmap-nb process`: {what}", second / first, "timing", "times", at_most=bar
            )
        yield Figure("Peak memory of that command with ten tiles", ten[1], "timing", "GB", at_most=2)


if __name__ == "__main__":
    place = Path(sys.argv[1])
    (place / "seconds.json").write_text(json.dumps(process(place, *map(int, sys.argv[2:]))))
