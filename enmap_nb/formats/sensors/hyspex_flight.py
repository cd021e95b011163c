"""The files of one HySpex flight line, told apart by their names, and its two radiance cubes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats import envi, layouts
from enmap_nb.formats.envi import radiance_units
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.sensors.hyspex import Navigation

# What a file's name holds besides VNIR or SWIR; the first that fits counts.
ROLES = {
    "cube": r"(?<!_loc|_obs|_igm)\.hdr$",
    "sensor model": r"sensor[-_ ]?model.*\.(txt|csv)$",
    "control points": r"(gcp|control).*\.(txt|csv)$|\.pts$",
    "navigation": r"\.(txt|csv|nav)$",
}


@dataclass(frozen=True)
class CameraFiles:
    header: Path
    navigation: Path
    sensor_model: Path
    control_points: Path | None

    @property
    def paths(self) -> list[Path]:
        """All of them, with the data file beside the header."""
        files = (self.header, envi.data_file(self.header), self.navigation, self.sensor_model)
        return [file for file in (*files, self.control_points) if file]


def find_camera(sources: Sequence[Path], camera: str) -> CameraFiles:
    """Among files, and the files of folders, those of the camera `VNIR` or `SWIR`."""
    if absent := [source for source in sources if not source.exists()]:
        raise ProductError(f"{absent[0]} does not exist. Give the folder or the files of one flight line.")
    files = [
        file for source in sources for file in (sorted(source.iterdir()) if source.is_dir() else [source])
    ]
    found: dict[str, list[Path]] = {role: [] for role in ROLES}
    for file in dict.fromkeys(files):
        name = file.name.lower()
        role = next((role for role, pattern in ROLES.items() if re.search(pattern, name)), None)
        if role and camera.lower() in name and not name.startswith("."):
            found[role].append(file)
    for role, paths in found.items():
        if len(paths) > 1:
            raise ProductError(
                f"Both {paths[0]} and {paths[1].name} could be the {camera} {role}. "
                "Give the files of one flight line, one by one or in a folder of their own."
            )
        if not paths and role != "control points":
            example = {"cube": f"line_{camera}.hdr", "sensor model": f"sensormodel_{camera}.txt"}
            raise ProductError(
                f"{sources[0] if sources else 'The input'} has no {camera} {role}. "
                f"Add it, with a name like {example.get(role, f'line_{camera}_nav.txt')}."
            )
    control = next(iter(found["control points"]), None)
    return CameraFiles(found["cube"][0], found["navigation"][0], found["sensor model"][0], control)


def open_cube(header: Path, navigation: Navigation, given: EnviParameters) -> xr.Dataset:
    """A lazy radiance cube in sensor geometry. The navigation gives its place, unless `given` does."""
    middle = len(navigation) // 2
    known: dict[str, object] = {
        "longitude": (float(navigation.longitude[middle]) + 180) % 360 - 180,
        "latitude": float(navigation.latitude[middle]),
        "sensor": "HySpex",
    }
    completed = given.model_copy(update={k: v for k, v in known.items() if getattr(given, k) is None})
    cube = layouts.open_product(header, completed)
    if "radiance" not in cube or "line" not in cube.dims or "map_transform" in cube.attrs:
        raise ProductError(
            f"{header} is not radiance as the camera recorded it. Give the cube before geocoding."
        )
    return cube


def write_cube(
    header: Path, radiance: np.ndarray, wavelength: np.ndarray, fwhm: np.ndarray, time: np.datetime64
) -> None:
    """Radiance [mW m-2 sr-1 nm-1], (line, pixel, band), as NEO's software stores it."""
    lines, pixels, bands = radiance.shape
    stored = radiance.transpose(0, 2, 1) / radiance_units.FACTORS[radiance_units.HYSPEX]
    np.ascontiguousarray(stored, "<f4").tofile(header.with_suffix(".img"))
    date, clock = np.datetime_as_string(time, "s").split("T")
    layout = {"samples": pixels, "lines": lines, "bands": bands, "data type": 4, "interleave": "bil"}
    when = {"acquisition date": date, "acquisition start time": clock}
    envi.write_header(header, {**layout, "byte order": 0, **when, "wavelength": wavelength, "fwhm": fwhm})
