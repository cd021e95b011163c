"""Small tiles in the data model, with random pixels."""

import numpy as np
import rioxarray  # noqa: F401
import xarray as xr

from enmap_nb import model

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
    return tile.rio.write_crs(32632)
