"""Small tiles with random pixels, files as other programs write them, and assertions."""

from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr

from enmap_nb import model, records
from enmap_nb.errors import ProductError
from enmap_nb.formats.raster.images import open_dataset

WAVELENGTHS = [450.0, 550.0, 670.0, 850.0, 930.0, 990.0, 905.0, 960.0, 1050.0, 1650.0, 2200.0]
CORNERS = ["upper_left", "upper_right", "lower_right", "lower_left", "center"]


def make_tile(level="L1B", rows=12, columns=10, number=1):
    """A tile with every variable that DLR's layout holds, one no-data pixel and one empty band."""
    random = np.random.default_rng(number)
    bands = len(WAVELENGTHS)
    grid = ("line", "column") if level == "L1B" else ("y", "x")
    name, top = ("reflectance", 0.6) if level == "L2A" else ("radiance", 120.0)
    values = random.uniform(-0.01 * top, top, (bands, rows, columns)).astype(np.float32)
    values[:, 0, 0] = values[8] = np.nan
    times = np.datetime64("2024-06-01T10:20:20", "ns") + np.arange(rows) * np.timedelta64(4400, "us")
    tile = xr.Dataset(
        {
            name: (("band", *grid), values, {"units": "1" if level == "L2A" else model.RADIANCE_UNITS}),
            "pixel_mask": (("band", *grid), (random.random(values.shape) < 0.02).astype(np.uint8)),
            "rpc": (("band", "rpc_term"), random.normal(size=(bands, 90))),
            "smile": (("band", "smile_power"), random.normal(size=(bands, 5)) * 1e-3 ** np.arange(5)),
            "corner_longitude": ("corner", [10.8, 11.2, 11.1, 10.7, 10.95]),
            "corner_latitude": ("corner", [47.8, 47.7, 47.45, 47.5, 47.6]),
            "corner_sun_zenith": ("corner", [27.2, 27.0, 26.8, 26.9, 27.0]),
            "corner_sun_azimuth": ("corner", [149.0, 149.6, 149.2, 148.6, 149.1]),
            "frame_time_vnir": ("frame", times),
            "frame_time_swir": ("frame", times + np.timedelta64(64, "us")),
        },
        coords={
            "band": np.arange(1, bands + 1),
            "wavelength": ("band", WAVELENGTHS),
            "fwhm": ("band", np.linspace(6, 11, bands)),
            "detector": ("band", ["VNIR"] * 6 + ["SWIR"] * 5),
            "corner": CORNERS,
        },
        attrs={
            "level": level,
            "datatake": "DT0000000042",
            "tile": number,
            "start_time": "2024-06-01T10:20:20.000000Z",
            "stop_time": "2024-06-01T10:20:24.500000Z",
            "processing_time": "2024-06-02T01:02:03Z",
            "scene_lines": rows,
            "scene_columns": columns,
            "mean_ground_elevation": 812.5,
            "sensor_altitude": 653000.0,
        },
    )
    for layer, meanings in model.FLAG_MEANINGS.items():
        if layer != "pixel_mask":
            codes = random.integers(len(meanings), size=(rows, columns), dtype=np.uint8)
            tile[layer] = grid, codes, model.flag_attrs(layer, meanings)
    for layer in ("test_flags_vnir", "test_flags_swir") if level == "L1B" else ("test_flags",):
        tile[layer] = grid, 4 * random.integers(2, size=(rows, columns), dtype=np.uint8)
    if level == "L1B":
        return tile.assign_coords(line=np.arange(rows), column=np.arange(columns))
    tile = tile.sortby("wavelength").assign_coords(band=tile["band"].values)
    tile = tile.assign_coords(y=5294250.0 - 30 * np.arange(rows), x=628800.0 + 30 * np.arange(columns))
    return tile.rio.write_crs(32632).rio.write_coordinate_system()


def one(folder, ending):
    """The one file of a folder whose name ends so."""
    (path,) = Path(folder).glob(f"*{ending}")
    return path


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def assert_same(first, second):
    """Identical in values and attributes, wherever they were opened."""
    xr.testing.assert_identical(first.assign_attrs(source=""), second.assign_attrs(source=""))


@contextmanager
def no_computing():
    def refuse(*_, **__):
        raise AssertionError("a dask graph was computed")

    with dask.config.set(scheduler=refuse):
        yield


@contextmanager
def refused(*words, kind=ProductError):
    """Expect one line that holds the words, and a second sentence with the remedy."""
    with pytest.raises(kind) as caught:
        yield
    message = str(caught.value)
    assert "\n" not in message and ". " in message
    for word in words:
        assert str(word) in message


def write_tiff(path, values, **profile):
    count, height, width = values.shape
    shape = {"count": count, "height": height, "width": width, "dtype": values.dtype}
    with open_dataset(path, "w", **{"driver": "GTiff", **shape, **profile}) as image:
        image.write(values)


def write_envi(stem, values, interleave="bil", ending=".img", **fields):
    """An ENVI file of (band, line, sample), written without the code under test."""
    axes = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}[interleave]
    Path(f"{stem}{ending}").write_bytes(values.transpose(axes).tobytes())
    header = dict(zip(("bands", "lines", "samples"), values.shape))
    header["data_type"] = {"u1": 1, "i2": 2, "f4": 4, "f8": 5, "u2": 12}[values.dtype.str[1:]]
    header |= {"interleave": interleave, "byte_order": int(values.dtype.str[0] == ">")} | fields
    lines = [
        f"{key.replace('_', ' ')} = {'{' + ', '.join(map(str, value)) + '}' if np.ndim(value) else value}"
        for key, value in header.items()
        if value is not None
    ]
    Path(f"{stem}.hdr").write_text("\n".join(["ENVI", *lines, ""]), encoding="utf-8")
    return Path(f"{stem}.hdr")


def with_extras(tile):
    """Add one of each kind of thing for which DLR's layout has no place."""
    cube = model.cube(tile).variable
    tile = tile.assign(
        aot550=(cube.dims[1:], cube.values[1] / 7, {"long_name": "aerosol optical thickness", "units": "1"}),
        sunlit=(cube.dims[1:], cube.values[2] > 0.3),
        exact=(cube.dims, cube.values * 1e-7),
        uncertainty=(cube.dims, cube.values / 100, {}, {"scale_factor": 1e-4}),
        point_role=("point", ["control", "check"]),
        shift=((), 0.25),
    )
    tile = tile.assign_coords(good_band=("band", np.arange(tile.sizes["band"]) != 8))
    return records.note(tile, "Déjà vu.").assign_attrs(
        provenance={"tiles": [1, 2], "dem": None}, refined=True
    )
