"""Raw datatakes of a given radiance, and their way through L0 and L1B as library calls."""

from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

from enmap_nb import formats
from enmap_nb.formats.raw import open_raw
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.instrument.facts import LINE_OFFSET
from enmap_nb.instrument.tables import planck
from enmap_nb.l0 import stages as l0
from enmap_nb.l1b import chain
from enmap_nb.l1b.parameters import Parameters
from enmap_nb.l1b.stages import calibrate_radiance
from enmap_nb.simulate import downlink
from testbed.scenes.orbit import Flight

START = np.datetime64("2024-06-21T11:00:00")  # the epoch of `Flight`
PLACE = 11.0, 48.0


def patchwork(tables, lines, seed=0):
    """Radiance (band, line, column) of patches of water, leaves, soil and snow, under absorbing gases."""
    wavelength = tables["wavelength"].values
    knots = [400, 550, 680, 760, 1100, 1450, 1650, 1950, 2200, 2500]
    surfaces = [
        [0.08, 0.05, 0.02, 0.01, 0.002, 0.001, 0.001, 0.001, 0.001, 0.001],
        [0.09, 0.12, 0.05, 0.45, 0.48, 0.14, 0.28, 0.05, 0.13, 0.04],
        [0.14, 0.22, 0.30, 0.34, 0.42, 0.42, 0.48, 0.42, 0.40, 0.36],
        [0.88, 0.86, 0.84, 0.80, 0.60, 0.05, 0.08, 0.02, 0.06, 0.02],
    ]
    gases = [(762, 6, 0.6), (940, 25, 1.0), (1130, 25, 1.0), (1385, 40, 7), (1880, 55, 7), (2010, 12, 1.2)]
    depth = sum(strength * np.exp(-(((wavelength - at) / width) ** 2)) for at, width, strength in gases)
    white = 560 * planck(wavelength, 5800, 500) * np.exp(-depth)
    spectra = np.array([white * np.interp(wavelength, knots, surface) for surface in surfaces], np.float32)
    random = np.random.default_rng(seed)
    columns = tables.sizes["column"]
    patches = random.integers(len(spectra), size=(lines // 6 + 1, columns // 7 + 1))
    surface = patches.repeat(6, axis=0).repeat(7, axis=1)[:lines, :columns]
    return spectra.T[:, surface] * random.uniform(0.9, 1, surface.shape).astype(np.float32)


def chaparral(data, tables, lines):
    """AVIRIS-NG's radiance of steep hills at EnMAP's bands, mirrored to fill (band, line, column)."""
    cube = formats.open_product(data / "avirisng_cubes" / "ang20160910t185702_rdn.hdr")["radiance"]
    spectra = gaussian_filter1d(np.nan_to_num(cube.values), 0.6, axis=0)
    position = np.interp(tables["wavelength"], cube["wavelength"], np.arange(len(spectra)))
    below, share = position.astype(int), (position % 1)[:, None, None]
    radiance = np.maximum((1 - share) * spectra[below] + share * spectra[below + 1], 0).astype(np.float32)
    columns = tables.sizes["column"]
    return np.pad(radiance, [(0, 0), (0, lines), (0, columns)], mode="reflect")[:, :lines, :columns]


def record(folder, instrument, ground, *, lines=None, start=START, place=PLACE, datatake=7, **options):
    """Write the raw datatake whose tiles show `ground` (band, line, column), repeated up to `lines`."""
    rows = detector_slices(instrument)

    def radiance(detector, first, stop):
        line = np.arange(first, stop) - (LINE_OFFSET if detector == "VNIR" else 0)
        return ground[rows[detector]].take(line, axis=1, mode="wrap")

    frames = (lines or ground.shape[1]) + LINE_OFFSET
    times, *state = Flight.over(*place).samples(np.arange(-6.0, frames / 230 + 7))
    later = (start - START) / np.timedelta64(1, "s")
    downlink.write_datatake(
        Path(folder),
        instrument,
        radiance,
        frames=frames,
        start_time=start,
        navigation=(times + later, *state),
        datatake=datatake,
        **options,
    )
    return Path(folder)


def to_l0(folder, tile_lines=1024):
    """Lazy L0 tiles, without the first look."""
    screened = l0.screen([open_raw(folder)])
    return l0.split_tiles(screened, l0.extract_dark(screened), tile_lines=tile_lines)


def write_l0(folder, out, tile_lines=1024):
    """The L0 products."""
    return [_written(tile, out) for tile in l0.assemble_tiles(open_raw(folder), tile_lines=tile_lines)]


def corrected(tiles, tables, **switches):
    """The first tile's radiance and flags, as arrays."""
    (tile, *_) = chain.correct_all(tiles, tables, Parameters(**switches))
    tile = tile[["radiance", "flags"]].compute()
    return tile["radiance"].values, tile["flags"].values


def write_l1b(tiles, tables, out, review=None, **parameters):
    """The L1B products, with quality control if `review` is given."""
    return [_written(tile, out, review) for tile in calibrate_radiance(tiles, tables=tables, **parameters)]


def _written(tile, out, review=None):
    return formats.open_product(
        formats.write_product(tile, Path(out) / f"{tile.attrs['tile']:03}", review=review)
    )
