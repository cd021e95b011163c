"""A flight line's way to the map as one function, `orthorectify_line`, and as the stages that it calls.

Each stage returns a new `FlightLine`, which remembers the arguments for the product's history.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from enmap_nb import records
from enmap_nb.airborne import check, coregistration, flight, level_ground, merge
from enmap_nb.airborne.boresight import Boresight
from enmap_nb.airborne.flight import Ground, Scan
from enmap_nb.airborne.parameters import Parameters
from enmap_nb.airborne.vnir_boresight import orient
from enmap_nb.errors import ParameterError
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.sensors.hyspex_flight import find_camera
from enmap_nb.matching.matches import Matches
from enmap_nb.scene.parameters import DemLike, as_dem
from enmap_nb.scene.parameters import Parameters as Dem
from enmap_nb.scene.stage import checked, recorded, with_arguments

DEFAULT, DEFAULT_ENVI, NO_DEM = Parameters(), EnviParameters(), Dem()
Source = str | PathLike[str]
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class FlightLine:
    """Both cameras of one line, and what the stages so far have found."""

    vnir: Scan
    swir: Scan
    control_points: Path | None
    files: Sequence[Path]
    parameters: Parameters
    envi: EnviParameters
    dem: Dem = NO_DEM
    images: tuple[np.ndarray, np.ndarray] | None = None
    matches: Matches | None = None
    ground: Ground | None = None
    vnir_oriented: bool = False
    vnir_fit: Boresight | None = None
    swir_fit: Boresight | None = None
    before: check.Agreement | None = None
    after: check.Agreement | None = None

    @property
    def _fits(self) -> dict[str, Boresight]:
        return {name: fit for name, fit in (("vnir", self.vnir_fit), ("swir", self.swir_fit)) if fit}

    @property
    def metrics(self) -> dict[str, float]:
        parts = {name: fit.summary("_deg") for name, fit in self._fits.items()}
        parts |= {
            name: one.summary() for name, one in (("before", self.before), ("check", self.after)) if one
        }
        return {f"{part}_{name}": value for part, figures in parts.items() for name, value in figures.items()}

    @property
    def findings(self) -> list[records.Finding]:
        """The reasons to doubt the boresights and the co-registration."""
        of_fits = [
            replace(finding, message=f"{camera.upper()}: {finding}")
            for camera, fit in self._fits.items()
            for finding in fit.findings
        ]
        return of_fits + (self.after.findings if self.after else [])


def orthorectify_line(
    sources: Source | Sequence[Source],
    *,
    dem: DemLike = None,
    envi: EnviParameters = DEFAULT_ENVI,
    **parameters: Any,
) -> xr.Dataset:
    """Make one lazy L1C tile of a HySpex flight line, as the notebook `airborne` does.

    sources : the folder of the line, or its files
    parameters : those of the section `airborne`, such as `pixel_size=2`
    """
    p = checked(Parameters, parameters, "orthorectify_line")
    line = open_line(sources, envi=envi, crs=p.crs, convention=p.convention, height_datum=p.height_datum)
    grounded = find_ground(match_cameras(line, threshold=p.threshold), dem=dem)
    placed = orient_vnir(grounded, vnir_boresight=p.vnir_boresight, reference=p.reference)
    return merge_cameras(check_alignment(orient_swir(placed, method=p.method)), pixel_size=p.pixel_size)


def open_line(
    sources: Source | Sequence[Source],
    *,
    envi: EnviParameters = DEFAULT_ENVI,
    crs: str = DEFAULT.crs,
    convention: str = DEFAULT.convention,
    height_datum: str = DEFAULT.height_datum,
) -> FlightLine:
    """Both cameras' lazy cubes, with their navigation and look angles."""
    p = _changed(DEFAULT, "open_line", crs=crs, convention=convention, height_datum=height_datum)
    paths = [Path(path) for path in ([sources] if isinstance(sources, str | PathLike) else sources)]
    vnir, swir = (find_camera(paths, camera) for camera in ("VNIR", "SWIR"))
    scans = flight.open_scan(vnir, p, envi), flight.open_scan(swir, p, envi)
    return FlightLine(*scans, vnir.control_points, [*vnir.paths, *swir.paths], p, envi)


def match_cameras(line: FlightLine, *, threshold: float = DEFAULT.threshold) -> FlightLine:
    """Add BRISK `matches`. The later fits call those false that miss by more than `threshold` [m]."""
    p = _changed(line.parameters, "match_cameras", threshold=threshold)
    images = coregistration.like_bands(line.vnir, line.swir)
    matches = coregistration.find_matches(line.vnir.sensor, line.swir.sensor, images)
    return replace(line, parameters=p, images=images, matches=matches)


def find_ground(line: FlightLine, *, dem: DemLike = None) -> FlightLine:
    """Add the `ground`: the DEM, else level at `envi.ground_elevation`, else at the matches' height."""
    _first_time(line.ground is not None, "find_ground")
    matches, images = _need(line.matches, "match_cameras"), _need(line.images, "match_cameras")
    section, vnir, swir = as_dem(dem), line.vnir.sensor, line.swir.sensor
    ground = flight.given_ground(vnir, section, line.envi.ground_elevation)
    if ground is None:
        ground = level_ground.estimated_ground(
            vnir, swir, matches, images, threshold=line.parameters.threshold
        )
    return replace(line, dem=section, ground=ground)


def orient_vnir(
    line: FlightLine,
    *,
    vnir_boresight: Sequence[float] | None = DEFAULT.vnir_boresight,
    reference: Source | Sequence[Source] = (),
) -> FlightLine:
    """Give VNIR its boresight: the given angles [degree], else those of control points or `reference`."""
    _first_time(line.vnir_oriented, "orient_vnir")
    images = [reference] if isinstance(reference, str | PathLike) else list(reference)
    p = _changed(line.parameters, "orient_vnir", vnir_boresight=vnir_boresight, reference=images)
    vnir, fit = orient(line.vnir, line.control_points, _need(line.ground, "find_ground").terrain, p)
    return replace(line, parameters=p, vnir=vnir, vnir_fit=fit, vnir_oriented=True)


def orient_swir(line: FlightLine, *, method: str = DEFAULT.method) -> FlightLine:
    """Add `swir_fit`, the angles that bring SWIR onto VNIR."""
    _need(line.vnir_oriented or None, "orient_vnir")
    _first_time(line.swir_fit is not None, "orient_swir")
    p = _changed(line.parameters, "orient_swir", method=method)
    fit = coregistration.swir_boresight(
        line.vnir.sensor,
        line.swir.sensor,
        _need(line.matches, "match_cameras"),
        _need(line.ground, "find_ground").terrain,
        method=p.method,
        threshold=p.threshold,
    )
    return replace(line, parameters=p, swir_fit=fit)


def check_alignment(line: FlightLine) -> FlightLine:
    """Add how well the cameras' orthoimages agree `before` and `after` SWIR gets its boresight."""
    scans = line.swir, _aligned_swir(line)
    images, terrain = _need(line.images, "match_cameras"), _need(line.ground, "find_ground").terrain
    before, after = (check.agreement(line.vnir.sensor, scan.sensor, images, terrain) for scan in scans)
    return replace(line, before=before, after=after)


def merge_cameras(line: FlightLine, *, pixel_size: float | None = DEFAULT.pixel_size) -> xr.Dataset:
    """Both cubes as one lazy L1C tile with pixels of `pixel_size` [m], with the line's findings."""
    p = _changed(line.parameters, "merge_cameras", pixel_size=pixel_size)
    swir, ground = _aligned_swir(line), _need(line.ground, "find_ground")
    tile = merge.orthorectify(line.vnir, swir, ground, pixel_size=p.pixel_size)
    used = recorded("airborne", p) | recorded("dem", line.dem) | recorded("envi", line.envi)
    return with_arguments(records.add_findings(tile, line.findings), used)


def _aligned_swir(line: FlightLine) -> Scan:
    return line.swir.with_boresight(_need(line.swir_fit, "orient_swir").angles)


def _changed(p: Parameters, caller: str, **arguments: Any) -> Parameters:
    return checked(Parameters, p.model_dump() | arguments, f"airborne.{caller}")


def _need(result: T | None, stage: str) -> T:
    if result is None:
        raise ParameterError(f"This stage needs the result of airborne.{stage}. Call that first.")
    return result


def _first_time(is_done: bool, stage: str) -> None:
    if is_done:
        raise ParameterError(f"airborne.{stage} was applied to this line already. Give the line from before.")
