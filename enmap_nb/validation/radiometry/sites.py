"""Targets whose reflectance was measured, and what a product shows of them."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import xarray as xr

from enmap_nb.analysis import extraction, pixels
from enmap_nb.atmosphere.conditions import AEROSOLS, Angles
from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats import field as spectra_files
from enmap_nb.formats import open_product, units, vectors
from enmap_nb.formats.field import splices
from enmap_nb.formats.field.radcalnet import read_radcalnet
from enmap_nb.formats.text import Table, column_key, read_table
from enmap_nb.formats.times import has_clock
from enmap_nb.geometry import earth, geoid
from enmap_nb.model import cube
from enmap_nb.scene import viewing
from enmap_nb.scene.grid import grid_shape
from enmap_nb.scene.parameters import Parameters as Dem
from enmap_nb.validation import sampling

Reader = Callable[[Path], xr.DataArray]

# The numeric columns of a table of sites, with what they may hold.
_RANGES = {
    "longitude": (-180, 180, "degrees"),
    "latitude": (-90, 90, "degrees"),
    "line": (0, 1e6, "pixels"),
    "column": (0, 1e6, "pixels"),
    "size": (0.1, 20_000, "m"),
    "elevation": (-450, 9000, "m"),
    "aot550": (0, 5, "units of optical thickness"),
    "angstrom": (-0.5, 3, "units of the exponent"),
    "water_vapour": (0, 7, "cm"),
    "ozone": (100, 600, "DU"),
    "pressure": (300, 1100, "hPa"),
}
_SAME_UNIT = {
    "longitude": ("e", "east", "wgs84", "dd"),
    "latitude": ("n", "north", "wgs84", "dd"),
    "water_vapour": ("g_cm2", "g_cm_2"),
    "pressure": ("mbar", "mb"),
    **dict.fromkeys(("line", "column"), ("px", "pixel")),
    **dict.fromkeys(("aot550", "angstrom"), ("1", "unitless")),
}
_AIR = ("aot550", "angstrom", "water_vapour", "ozone", "pressure")
# What is known of a polygon in reflectance, besides its mean.
OF_POLYGONS = ("spread", "uncertainty", "pixels")
_FLAGS = ("cloud", "cloud_shadow")


@dataclass(frozen=True)
class Site:
    """A square of `size` [m] about `place` (longitude, latitude), or one `pixel` (line, column) of a cube.

    reflectance, above_air : on `wavelength` [nm]; of the ground, and RadCalNet's at the top of the atmosphere
    air : those of `aot550`, `angstrom`, `water_vapour` [cm], `ozone` [DU] and `pressure` [hPa] that are known
    time : of the measurement, which then holds for `valid_for` before and after; None holds always
    outline : a polygon in degrees, which replaces the square
    """

    name: str
    place: tuple[float, float] | None = None
    pixel: tuple[float, float] | None = None
    size: float = 30.0
    elevation: float | None = None
    reflectance: xr.DataArray | None = None
    above_air: xr.DataArray | None = None
    air: dict[str, float] = field(default_factory=dict)
    aerosol: str | None = None
    time: np.datetime64 | None = None
    valid_for: np.timedelta64 = np.timedelta64(12, "h")  # noqa: RUF009
    outline: Any = None

    def around(self, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Longitude, latitude and height at offsets [m] from the centre."""
        assert self.place
        axes = earth.local_axes(*self.place)
        points = earth.to_cartesian(*self.place, 0.0) + east[..., None] * axes[0] + north[..., None] * axes[1]
        lon, lat, _ = earth.to_geodetic(points)
        return lon, lat, None if self.elevation is None else self.elevation + geoid.undulation(lon, lat)


def observe(tile: xr.Dataset, site: Site) -> xr.Dataset | None:
    """The mean `spectrum` (band) of a site, its angles and elevation, and whether it is `clouded`.

    None if the tile does not hold nearly all of the site.
    """
    beside = {}
    if site.outline is not None and tile.attrs.get("level") != "L1B":
        (found,) = pixels.members(tile, np.array([site.outline]), vectors.WGS84)
        if found.remark.endswith("outside"):
            return None
        row, column = np.array(np.unravel_index(found.pixels, grid_shape(tile)), float)
        mean, *rest = extraction.statistics(tile, str(cube(tile).name), 0 * found.pixels, found.pixels, 1)
        values = np.where(rest[-1] > 0.9 * len(found.pixels), mean, np.nan).T
        if "reflectance" in tile:
            beside = {name: ("band", one[0]) for name, one in zip(OF_POLYGONS, rest)}
    elif site.pixel:
        row, column = (np.array([float(index)]) for index in site.pixel)
        if (np.array(site.pixel) > np.array(grid_shape(tile)) - 1).any():
            return None
        values = sampling.values_at(cube(tile), row, column)
    else:
        points = _sample_points(site)
        row, column = sampling.pixels_of(tile, *points)
        if np.isnan(row).all():
            return None
        values = sampling.spectra_at(tile, str(cube(tile).name), *points)
    samples = xr.DataArray(values, {**sampling.band_coords(tile), **beside}, ("band", "point"))
    spectrum = samples.mean("point").where(samples.notnull().mean("point") > 0.9)
    if spectrum.isnull().all():
        return None
    seen = xr.Dataset({"spectrum": spectrum.where(spectrum.coords.get("good_band", True))})
    seen["clouded"] = any(
        np.nanmax(sampling.values_at(tile[name], row, column)) > 0 for name in _FLAGS if name in tile
    )
    if "radiance" in tile:
        layers = viewing.complete(tile, Dem())
        middle = np.nanmedian(row, keepdims=True).round(), np.nanmedian(column, keepdims=True).round()
        for name in (*Angles._fields, "elevation"):
            seen[name] = float(sampling.values_at(layers[name], *middle)[0])
    return seen


def _sample_points(site: Site) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Spread over the square, or over the polygon for an L1B, whose detectors have grids of their own."""
    steps = (np.arange(15) + 0.5) / 15
    if site.outline is None:
        offsets = (steps - 0.5) * site.size
        return site.around(*(grid.ravel() for grid in np.meshgrid(offsets, offsets)))
    assert site.place
    outline = vectors.Area(site.outline, vectors.WGS84).to_crs(pixels.local_crs(*site.place))
    west, south, east, north = outline.bounds
    x, y = np.meshgrid(west + steps * (east - west), south + steps * (north - south))
    inside = shapely.contains_xy(outline, x, y)
    return site.around(np.append(x[inside], 0), np.append(y[inside], 0))


def load(
    table: Path | None,
    radcalnet: Sequence[Path],
    unit: spectra_files.Unit,
    *,
    plots: Path | None = None,
    scale: float | None = None,
    splice: splices.Method = "none",
    splice_at: Sequence[float] = (),
) -> list[Site]:
    """The sites of a table, and one for each half hour of RadCalNet's files."""
    if table is None and not radcalnet:
        raise ParameterError("There is nothing to compare with. Set field.sites or field.radcalnet.")
    read = partial(spectra_files.read_spectra, unit=unit, scale=scale, splice=splice, splice_at=splice_at)
    outlines = _outlines(plots) if plots else {}
    return (_from_table(table, read, outlines) if table else []) + _from_radcalnet(radcalnet)


def _outlines(path: Path) -> dict[str, Any]:
    places = vectors.read_places(path)
    found = {name: one for name, one in zip(places.names, places.to_crs(vectors.WGS84)) if one.area}
    if not found:
        raise ProductError(f"{path} holds no polygon. Give points as longitude and latitude in field.sites.")
    return found


def _from_table(path: Path, read: Reader, outlines: Mapping[str, Any]) -> list[Site]:
    table = read_table(path, required=["file"], with_units=True)
    numbers = {name: _checked(table, name) for name in _RANGES if name in table}
    words = {name: table.strings(name) for name in ("file", "name", "spectrum", "aerosol") if name in table}
    if column_key(zone := table.units.get("time", "")) not in ("", "utc", "gmt", "z"):
        raise ProductError(f"{path} has its times in {zone[:40]!r}. Give UTC, or a zone like +02:00 in each.")
    times = table.times("time") if "time" in table else np.empty(0)
    sites = []
    for row, line in enumerate(table.lines):
        known = {name: float(values[row]) for name, values in numbers.items() if np.isfinite(values[row])}
        text = {name: values[row] for name, values in words.items() if values[row]}
        place, pixel = (
            (known[a], known[b]) if {a, b} <= known.keys() else None
            for a, b in (("longitude", "latitude"), ("line", "column"))
        )
        if (outline := outlines.get(text.get("name", ""))) is not None:
            place, pixel = outline.representative_point().coords[0], None
        if not (place or pixel) or "file" not in text:
            raise ProductError(
                f"{path}, line {line}: give a file, and longitude and latitude or line and column "
                "or the name of a polygon in field.plots."
            )
        aerosol = text.get("aerosol", "").lower() or None
        if aerosol and aerosol not in AEROSOLS:
            raise ProductError(f"{path}, line {line}: choose an aerosol among {', '.join(AEROSOLS)}.")
        file = path.parent / text["file"].replace("\\", "/")
        site = Site(
            text.get("name") or text.get("spectrum") or file.stem,
            place,
            pixel,
            known.get("size", Site.size),
            known.get("elevation"),
            air={name: known[name] for name in _AIR if name in known},
            aerosol=aerosol,
            outline=outline,
            time=_time(times[row], table.strings("time")[row], place) if "time" in table else None,
        )
        sites.append(replace(site, reflectance=_spectrum(file, text.get("spectrum"), site, read)))
    if outlines and all(site.outline is None for site in sites):
        raise ProductError(
            f"No site in {path} is named like a polygon of field.plots, such as {next(iter(outlines))!r}. "
            "Give them the same names."
        )
    return sites


def _time(time: np.datetime64, written: str, place: tuple[float, float] | None) -> np.datetime64:
    """A date alone stands for its local noon, so that the measurement holds for that day."""
    return (
        time
        if has_clock(written)
        else time + np.timedelta64(round(720 - 4 * (place[0] if place else 0)), "m")
    )


def _factor(table: Table, column: str) -> float:
    """From the unit that a column states to ours. One that we cannot convert is refused."""
    stated, own = table.units.get(column, ""), _RANGES[column][2]
    if column_key(stated) in ("", own.lower(), *_SAME_UNIT.get(column, ())):
        return 1.0
    is_plain = not re.search(
        r"(?i)\b(w|s|west|south|ellips\w*)\b", stated
    )  # Those change more than the size.
    for size_of in (units.metres, units.degrees):
        if is_plain and (size := size_of(stated)) and (own_size := size_of(own)):
            return size / own_size
    raise ProductError(f"{table.path} has {column} in {stated[:40]!r}. Give it in {own}.")


def _checked(table: Table, column: str) -> np.ndarray:
    values = table.numbers(column, allow_missing=True) * _factor(table, column)
    low, high, unit = _RANGES[column]
    if (odd := np.flatnonzero((values < low) | (values > high))).size:
        raise ProductError(
            f"{table.path}, line {table.lines[odd[0]]}: {column} is {values[odd[0]]:g}. "
            f"Give it in {unit}, from {low:g} to {high:g}."
        )
    return values


def _spectrum(file: Path, name: str | None, site: Site, read: Reader) -> xr.DataArray:
    if spectra_files.is_image(file):
        image = open_product(file)
        seen = observe(image, replace(site, pixel=None)) if site.place and "reflectance" in image else None
        if seen is None:
            raise ProductError(f"{file} holds no reflectance at the site {site.name!r}. Check its place.")
        return seen["spectrum"].swap_dims(band="wavelength").reset_coords(drop=True).sortby("wavelength")
    spectra = read(file)
    names = spectra["spectrum"].values.tolist()
    # A number counts the spectra from 1. Of an instrument's file, it once chose the column of reflectance.
    if len(names) == 1 and (name is None or name.isdecimal()):
        return spectra[0]
    if name and name not in names and name.isdecimal() and 1 <= int(name) <= len(names):
        return spectra[int(name) - 1]
    if name == "mean" and name not in names:
        return spectra.mean("spectrum")
    if names.count(name) != 1:
        raise ProductError(
            f"{file} holds {len(names)} spectra ({', '.join(names[:4])}{', ...' * (len(names) > 4)}). "
            "Give a name, a number or 'mean' in the column 'spectrum' of the table of sites."
        )
    return spectra[names.index(name)]


def _from_radcalnet(paths: Sequence[Path]) -> list[Site]:
    sites: dict[tuple[str, np.datetime64], Site] = {}
    for path in paths:
        content = {".input": "reflectance", ".output": "above_air"}.get(path.suffix.lower())
        if content is None:
            raise ProductError(f"{path} may be of the ground or above the air. Name it .input or .output.")
        day = read_radcalnet(path)
        for time in day["time"].values:
            now = day.sel(time=time)
            site = sites.get((day.attrs["site"], time)) or Site(
                f"{day.attrs['site']} {np.datetime_as_string(time, 'm')}",
                (day.attrs["longitude"], day.attrs["latitude"]),
                elevation=day.attrs["elevation"],
                air={name: float(now[name]) for name in _AIR if np.isfinite(now[name])},
                time=time,
                valid_for=np.timedelta64(15, "m"),
            )
            changes: dict[str, Any] = {content: now["reflectance"]}
            sites[day.attrs["site"], time] = replace(site, **changes)
    return list(sites.values())
