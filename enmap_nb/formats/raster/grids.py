"""Between an image's transform and a dataset's grid and band coordinates."""

import numpy as np
import rioxarray  # noqa: F401  (registers the `rio` accessor)
import xarray as xr
from rasterio.crs import CRS
from rasterio.transform import Affine

from enmap_nb import model
from enmap_nb.formats.raster.images import Image

SWIR_FROM_NM = 1000.0


def empty_grid(image: Image, *, on_map: bool = True) -> xr.Dataset:
    """A dataset with the image's grid alone. A rotated map keeps `line` and `column` as its dimensions."""
    rows, columns = np.arange(image.shape[1]), np.arange(image.shape[2])
    transform = image.transform
    if not on_map or transform is None or not image.crs:
        return xr.Dataset(coords={"line": rows, "column": columns})
    if transform.b or transform.d:
        attrs = {"map_transform": list(transform[:6]), "map_crs": image.crs.to_wkt()}
        return xr.Dataset(coords={"line": rows, "column": columns}, attrs=attrs)
    centres = {
        "y": transform.f + transform.e * (rows + 0.5),
        "x": transform.c + transform.a * (columns + 0.5),
    }
    grid = xr.Dataset(coords=centres).rio.write_crs(image.crs)
    return grid.rio.write_transform(transform).rio.write_coordinate_system()


def georeference(tile: xr.Dataset) -> tuple[Affine | None, CRS | None]:
    """The transform of pixel corners and the CRS, also of a slice of a tile; None in sensor geometry."""
    if "map_transform" in tile.attrs and "line" in tile.dims:
        start = Affine.translation(int(tile["column"][0]), int(tile["line"][0]))
        return Affine(*tile.attrs["map_transform"]) @ start, CRS.from_wkt(tile.attrs["map_crs"])
    if "y" not in tile.dims:
        return None, None
    x, y = tile["x"].values, tile["y"].values
    stated = tile["spatial_ref"].attrs.get("GeoTransform") if "spatial_ref" in tile.variables else None
    known = Affine.from_gdal(*map(float, stated.split())) if stated else Affine.scale(1, -1)
    width, height = _step(x, known.a), _step(y, known.e)
    return Affine(width, 0, x[0] - width / 2, 0, height, y[0] - height / 2), tile.rio.crs


def _step(centres: np.ndarray, stated: float) -> float:
    step = float(centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else stated
    return stated if np.isclose(step, stated, rtol=1e-9, atol=0) else step


def geographic(
    tile: xr.Dataset, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Longitude and latitude [degree] of pixel centres, if the tile lies on a map."""
    from pyproj import Transformer

    transform, crs = georeference(tile)
    if transform is None or crs is None:
        return None
    to_degrees = Transformer.from_crs(crs.to_wkt(), "EPSG:4326", always_xy=True)
    return to_degrees.transform(*(transform @ (columns + 0.5, rows + 0.5)))


def band_coordinates(wavelength: np.ndarray, fwhm: np.ndarray, detector: np.ndarray) -> dict[str, tuple]:
    """The coordinates on `band`; centres and widths in nm."""
    return {
        "band": ("band", np.arange(1, len(wavelength) + 1), {"long_name": "band number"}),
        "wavelength": ("band", wavelength, {"standard_name": "radiation_wavelength", "units": "nm"}),
        "fwhm": ("band", fwhm, {"long_name": "full width at half maximum", "units": "nm"}),
        "detector": ("band", np.asarray(detector, str), {"long_name": "detector"}),
    }


def guess_detector(wavelength: np.ndarray) -> np.ndarray:
    """VNIR below 1000 nm, or up to the band where the wavelengths step back from there."""
    swir = wavelength >= SWIR_FROM_NM
    steps_back = np.flatnonzero((np.diff(wavelength) < -20) & (np.abs(wavelength[:-1] - SWIR_FROM_NM) < 100))
    if len(steps_back) == 1:
        swir = np.arange(len(wavelength)) > steps_back[0]
    return np.where(np.isnan(wavelength), "unknown", np.where(swir, "SWIR", "VNIR"))


def in_nanometres(values: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
    """Centres or widths in nm. The size of the centres tells µm from nm more surely than a header does."""
    return np.round(values * 1000, 9) if np.nanmax(wavelength) < 30 else values


def widths_from_spacing(wavelength: np.ndarray) -> np.ndarray:
    """Band widths [nm] equal to the local spacing, which gaps and overlaps of detectors do not disturb."""
    if len(wavelength) < 2:
        return np.full(len(wavelength), 10.0)
    steps = np.pad(np.abs(np.diff(wavelength)), (3, 3), mode="reflect")
    return np.median(np.lib.stride_tricks.sliding_window_view(steps, 6), axis=1)


def corners(tile: xr.Dataset) -> tuple[np.ndarray, np.ndarray] | None:
    """Longitude and latitude [degree] of `metadata.CORNERS`, from whatever the tile has."""
    if "corner_longitude" in tile and "corner_latitude" in tile:
        return tile["corner_longitude"].values, tile["corner_latitude"].values
    bottom, right = (tile.sizes[dim] - 1 for dim in model.grid_dims(tile))
    rows, columns = np.array([0, 0, bottom, bottom, bottom // 2]), np.array([0, right, right, 0, right // 2])
    if "longitude" in tile and "latitude" in tile and tile["longitude"].ndim == 2:
        return tile["longitude"].values[rows, columns], tile["latitude"].values[rows, columns]
    return geographic(tile, rows, columns)
