"""Correcting the pointing by tie points with a reference image, or with the shaded DEM."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats import raster
from enmap_nb.formats.auxiliary.reference import Reference
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.l1c import evidence, remap, tiepoints
from enmap_nb.l1c.corrections import Corrections
from enmap_nb.l1c.evidence import Estimate, Found
from enmap_nb.model import adjacent_runs
from enmap_nb.records import note, record, warn
from enmap_nb.scene import footprint, terrain, viewing
from enmap_nb.scene.parameters import Parameters as Dem

# Shading differs from an image in ways that displace all its tie points alike, by up to this much [pixel].
SHADING_BIAS = 0.25
SHADED_FROM = ("elevation", "sun_zenith", "sun_azimuth")
POINTS = "pointing_points"


@dataclass(frozen=True)
class Pointing:
    """The outcome for one run of tiles.

    detector : the one that was matched      clearest : the tile with the most tie points, uncorrected
    """

    tiles: list[int]
    estimate: Estimate
    method: str = ""
    detector: str = "VNIR"
    clearest: xr.Dataset | None = None

    @property
    def applied(self) -> bool:
        return not self.estimate.reason

    def figures(self) -> dict[str, Any]:
        """What `metrics` needs to know of a correction; nothing if none was applied."""
        if not self.applied:
            return {}
        roles = self.estimate.points["role"].values
        return {f"{role}_points": int((roles == role).sum()) for role in ("control", "check")} | {
            "correction_m": self.estimate.rms("control", "correction"),
            "check_rmse_m": self.estimate.check_rmse,
        }

    def as_variable(self) -> xr.Variable:
        clearest = -1 if self.clearest is None else int(self.clearest.attrs["tile"])
        return self.estimate.as_variable(
            "pointing_point", tiles=self.tiles, method=self.method, detector=self.detector, clearest=clearest
        )

    def summary(self) -> dict[str, object]:
        estimate = self.estimate
        row: dict[str, object] = {"tiles": span(self.tiles), "adjusted": "yes" if self.applied else "no"}
        if estimate.points:
            roles = estimate.points["role"].values
            row |= {f"{role} points": int((roles == role).sum()) for role in ("control", "check", "blunder")}
            row |= {"matched by": self.method, "check RMSE before (m)": estimate.rms("check", "before")}
        if self.applied:
            return row | {"check RMSE after (m)": estimate.check_rmse}
        return row | {"because": estimate.reason}


def adjust(
    tiles: Sequence[xr.Dataset], references: Sequence[Reference], dem: Dem, *, alone: bool = False
) -> tuple[list[xr.Dataset], list[Pointing]]:
    """The tiles with corrected sensor models, and the outcome for each run of adjacent tiles.

    Bias and drift of the pointing are fitted to three quarters of the tie points by weighted least squares,
    and the rest check the fit (Müller et al. 2012, Automated georeferencing of optical satellite data with
    integrated sensor model improvement, Photogramm. Eng. Remote Sens. 78, 61-74). The reference and the DEM
    are taken to be right. A rough search comes first, because a large error on relief warps the image. No
    pixel is resampled here.
    """
    _refuse_elsewhere(tiles, references)
    adjusted, outcomes = [], []
    for run in adjacent_runs(tiles, alone=alone):
        outcome, run = _estimate(run, references, dem)
        outcomes.append(outcome)
        adjusted += [_recorded(tile, outcome, expected=bool(references)) for tile in run]
    return adjusted, outcomes


def outcomes_of(tiles: Sequence[xr.Dataset], before: Sequence[xr.Dataset] = ()) -> list[Pointing]:
    """The outcomes that the stage `adjust_pointing` left in its tiles; `before` is what it was given."""
    by_number = {tile.attrs["tile"]: tile for tile in before}
    return [
        Pointing(
            numbers,
            Estimate.of_variable(table),
            table.attrs["method"],
            table.attrs["detector"],
            by_number.get(table.attrs["clearest"]),
        )
        for numbers, table in evidence.carried(tiles, POINTS)
    ]


def matched_detector(outcomes: Sequence[Pointing]) -> str:
    """The detector that was fitted to the reference, and that the other one should follow."""
    return next((outcome.detector for outcome in outcomes if outcome.applied), "VNIR")


def metrics(outcomes: Sequence[Pointing]) -> dict[str, object]:
    """The report's figures; of several runs, the worst."""
    return combined([outcome.figures() for outcome in outcomes])


def combined(runs: Sequence[Mapping[str, Any]]) -> dict[str, object]:
    """`metrics` from the `figures` of each run."""
    applied = [run for run in runs if "correction_m" in run]
    figures: dict[str, object] = {
        "adjusted": "no" if not applied else "yes" if len(applied) == len(runs) else "partly"
    }
    if applied:
        figures |= {name: sum(run[name] for run in applied) for name in ("control_points", "check_points")}
        figures |= {name: max(run[name] for run in applied) for name in ("correction_m", "check_rmse_m")}
    return figures


def matching_orthoimage(
    image: xr.Dataset,
    run: Sequence[xr.Dataset],
    references: Sequence[Reference],
    dem: Dem,
    window: MapGrid | None = None,
) -> xr.Dataset:
    """A `matching_image` on the map, with what it takes to shade the DEM if there is no reference."""
    ortho = evidence.orthoimage(image, run, dem, window)
    return ortho if references else viewing.complete(ortho, dem, wanted=SHADED_FROM)


def span(numbers: Sequence[int]) -> str:
    return str(numbers[0]) if len(numbers) == 1 else f"{numbers[0]}–{numbers[-1]}"


def _refuse_elsewhere(tiles: Sequence[xr.Dataset], references: Sequence[Reference]) -> None:
    located = [points for tile in tiles if (points := footprint.points(tile)) is not None]
    if not references or not located:
        return
    for reference in references:
        with raster.opened(reference.path, "reference") as source:
            grid = raster.grid_of(source)
        if any(grid.overlaps(*points) for points in located):
            return
    lon, lat = footprint.centre(*located[0])
    raise ProductError(
        f"{references[0].path} does not overlap the scene, which lies at latitude {lat:.2f}°, longitude "
        f"{lon:.2f}°. Give a reference image of that place, or none."
    )


def _estimate(
    run: list[xr.Dataset], references: Sequence[Reference], dem: Dem
) -> tuple[Pointing, list[xr.Dataset]]:
    """The outcome, and the run as it is to be used."""
    numbers = [int(tile.attrs["tile"]) for tile in run]

    def declined(reason: str) -> tuple[Pointing, list[xr.Dataset]]:
        return Pointing(numbers, Estimate(np.zeros(0), reason)), run

    if not references and not terrain.is_given(dem):
        return declined("there is neither a reference image nor a DEM to compare with")
    if not all("rpc" in tile or footprint.map_grid(tile) for tile in run):
        return declined("the cube has neither a sensor model nor a map grid")
    found, reasons = _match(run, references, dem, None)
    if not found:
        return declined(max(reasons, key=reasons.count))
    method = found[0].points.attrs["method"]

    # An orthoimage's error came from its pointing, unless a plain shift of the map fits better.
    leaning = [remap.with_lean(tile) for tile in run] if terrain.is_given(dem) else []
    variants = [run, leaning] if any("lean" in tile for tile in leaning) else [run]
    fits = [(*_refined(variant, found, references, dem), variant) for variant in variants]
    estimate, found, used = min(fits, key=lambda fit: fit[0].scatter)

    if not estimate.reason and not references:
        limit = SHADING_BIAS * estimate.pixel_size
        if estimate.rms("control", "correction") < limit:
            reason = f"it is within {limit:.0f} m of the shaded DEM, which can tell no better"
            estimate = replace(estimate, reason=reason)
    if not estimate.reason and (hidden := [remap.hidden_error(tile, dem) for tile in used if "lean" in tile]):
        estimate = replace(estimate, uncertainty=float(np.hypot(estimate.uncertainty, max(hidden))))
    clearest = max(found, key=lambda part: part.points.sizes["point"])
    outcome = Pointing(numbers, estimate, method, clearest.detector, run[clearest.position])
    if not outcome.applied:
        return outcome, run
    corrections = Corrections(used)
    return outcome, [corrections.apply(index, tile, estimate.parameters) for index, tile in enumerate(used)]


def _refined(
    run: Sequence[xr.Dataset], rough: list[Found], references: Sequence[Reference], dem: Dem
) -> tuple[Estimate, list[Found]]:
    """The solution from a fine search; from the rough one if that leads nowhere."""
    first = evidence.estimate(run, rough, dem)
    # Without a DEM, a second search would keep only the points that happen to lie near the mean elevation.
    if not terrain.is_given(dem) and first.scatter > first.pixel_size:
        return first, rough
    fine = _match(run, references, dem, first.parameters)[0] if first.points else []
    return (evidence.estimate(run, fine, dem, first.parameters), fine) if fine else (first, rough)


def _match(
    run: Sequence[xr.Dataset], references: Sequence[Reference], dem: Dem, parameters: np.ndarray | None
) -> tuple[list[Found], list[str]]:
    """A rough search, or a fine one on images corrected by `parameters`; and why tiles gave no points."""
    corrections = Corrections(run)
    found, reasons = [], []
    for index, tile in enumerate(run):
        image = tiepoints.matching_image(tile, references)
        if parameters is not None:
            image = corrections.apply(index, image, parameters)
        ortho = matching_orthoimage(image, run, references, dem)
        points = tiepoints.find(ortho, references, rough=parameters is None)
        if points.sizes["point"]:
            found.append(Found(index, "SWIR" if "SWIR" in image["detector"].values else "VNIR", points))
        else:
            reasons.append(points.attrs["reason"])
    return found, reasons


def _recorded(tile: xr.Dataset, outcome: Pointing, *, expected: bool) -> xr.Dataset:
    estimate = outcome.estimate
    if not outcome.applied:
        text = f"The geometry was not adjusted: {estimate.reason}."
        return (warn if expected else note)(tile, text, code="pointing_not_adjusted")
    if expected:
        tile = tile.assign_attrs(geolocation_rmse_m=estimate.check_rmse / np.sqrt(2))  # along each axis
    against = "the reference" if expected else "the shaded DEM"
    tile = note(
        record(tile, pointing_tiles=outcome.tiles),
        f"The geometry was moved by {estimate.rms('control', 'correction'):.1f} m to fit {against}; "
        f"the check points' RMSE is {estimate.check_rmse:.1f} m.",
        code="pointing_adjusted",
        **outcome.figures(),
    )
    if estimate.check_rmse > evidence.WORST_RMSE * estimate.pixel_size:
        text = f"The image is still more than a pixel off {against}. Give a DEM, or a better one."
        tile = warn(tile, text, code="pointing_residual", check_rmse_m=estimate.check_rmse)
    return tile
