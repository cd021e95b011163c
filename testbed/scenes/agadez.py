"""Real in-orbit radiance: the SWIR's column means over the desert near Agadez, and DLR's band table."""

from xml.etree import ElementTree

import numpy as np
import xarray as xr

from enmap_nb.formats.enmap import metadata

# The file gives the time, 2022-07-12 10:43 UTC. The ground's height and a view from the zenith are assumed.
LAYERS = {
    "sun_zenith": 14.0,
    "sun_azimuth": 70.0,
    "view_zenith": 0.0,
    "view_azimuth": 0.0,
    "elevation": 450.0,
}
VALID = slice(2, 998)


def in_orbit_bands(data):
    """Centres, widths and smile polynomials of an L1B made a month earlier, and its `mean` radiance."""
    (path,) = (data / "enmap" / "in_orbit").glob("*METADATA.XML")
    root = ElementTree.parse(path).getroot()
    mean = [1000 * float(band.findtext("mean")) for band in root.findall("product/bandStatistics/bandID")]
    table = metadata.parse(root, path.name).tile
    return table[["smile"]].assign(mean=("band", mean)).drop_attrs(deep=False)


def columns(data):
    """Radiance (band, column) of 123 SWIR bands, NaN in the four columns that were not measured."""
    with np.load(data / "enmap" / "l1b_derived" / "agadez_swir_columnwise_snr.npz") as stored:
        radiance = np.full(stored["mean_radiance"].shape, np.nan, "f4")
        radiance[:, VALID] = 10 * stored["mean_radiance"][:, VALID]
        return radiance, stored["band_indices"]


def tile_of(radiance, bands, lines=2):
    """A tile in sensor geometry with the same `radiance` (band, column) in every line."""
    shape, grid = (lines, radiance.shape[1]), ("line", "column")
    own = np.indices(shape, "f4")[1]
    layers = {name: np.full(shape, value, "f4") for name, value in LAYERS.items()}
    layers |= {"source_column_vnir": own, "source_column_swir": own}
    cube = ("band", *grid), radiance[:, None].repeat(lines, 1).astype("f4"), {"units": "mW m-2 sr-1 nm-1"}
    attrs = {"sensor": "EnMAP", "scene_columns": shape[1], "start_time": "2022-07-12T10:43:02Z"}
    tile = xr.Dataset({name: (grid, layer) for name, layer in layers.items()}, bands.coords, attrs)
    return tile.assign(radiance=cube, smile=bands["smile"])


def tile(data, lines=2):
    """The masks need a VNIR, which the file lacks: every column gets the other scene's mean spectrum."""
    bands, (swir, positions) = in_orbit_bands(data), columns(data)
    radiance = np.where(np.isfinite(swir[0]), bands["mean"].values[:, None], np.nan)
    radiance *= np.nanmean(swir[0]) / bands["mean"].values[positions[0]]
    radiance[positions] = swir
    wavelength = bands["wavelength"].values
    kept = np.isin(np.arange(len(radiance)), positions) | (wavelength < 700) | (abs(wavelength - 855) < 9)
    return tile_of(radiance[kept], bands.isel(band=kept), lines)
