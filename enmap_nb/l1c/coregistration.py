"""Aligning the two detectors by tie points in the wavelengths that both record."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from enmap_nb.l1c import evidence
from enmap_nb.l1c.corrections import Corrections
from enmap_nb.l1c.evidence import Estimate
from enmap_nb.l1c.pointing import span
from enmap_nb.l1c.tiepoints import detectors
from enmap_nb.model import adjacent_runs
from enmap_nb.records import note, record, warn
from enmap_nb.scene import terrain
from enmap_nb.scene.georeference import detector_bands
from enmap_nb.scene.parameters import Parameters as Dem

# Smaller offsets [pixel] are within the matching's own error; larger ones are no fault of a calibrated model.
SMALLEST, LARGEST = 0.015, 3.0
MEASURE_TWICE = 0.5
# Bands further apart than this [nm] show different things, and their tie points are biased.
WIDEST_GAP = 60.0
POINTS, OFFSET = "alignment_points", "vnir_swir_offset_pixels"


@dataclass(frozen=True)
class Alignment:
    """The outcome for one run of tiles."""

    tiles: list[int]
    estimate: Estimate

    @property
    def offset(self) -> float:
        """RMS distance between the detectors before the correction [pixel]; NaN if it is not known."""
        return _offset(self.estimate)

    def as_variable(self) -> xr.Variable:
        return self.estimate.as_variable("alignment_point", tiles=self.tiles)

    def summary(self) -> dict[str, object]:
        return {
            "tiles": span(self.tiles),
            "tie points": self.estimate.points.sizes.get("point", 0),
            "offset found (pixel)": self.offset,
            "corrected": f"no: {self.estimate.reason}" if self.estimate.reason else "yes",
        }


def align(
    tiles: Sequence[xr.Dataset], dem: Dem, *, fixed: str = "VNIR", alone: bool = False
) -> tuple[list[xr.Dataset], list[Alignment]]:
    """The tiles with the other detector's model corrected to fit the `fixed` one, and each run's outcome."""
    moving = "SWIR" if fixed == "VNIR" else "VNIR"
    aligned, outcomes = [], []
    for run in adjacent_runs(tiles, alone=alone):
        numbers = [int(tile.attrs["tile"]) for tile in run]
        if reason := _obstacle(run):
            outcomes.append(Alignment(numbers, Estimate(np.zeros(0), reason)))
            aligned += run
            continue
        corrections = Corrections(run)
        outcome = Alignment(numbers, _estimate(run, moving, dem))
        outcomes.append(outcome)
        for index, tile in enumerate(run):
            if not outcome.estimate.reason:
                tile = corrections.apply(index, tile, outcome.estimate.parameters, only=moving)
                tile = record(tile, coregistration_tiles=numbers)
                text = f"{moving} was moved by {outcome.offset:.2f} pixel to fit {fixed}."
                tile = note(tile, text, code="detectors_aligned", moved=moving, pixels=outcome.offset)
            else:
                tile = _declined(tile, outcome)
            aligned.append(tile)
    return aligned, outcomes


def outcomes_of(tiles: Sequence[xr.Dataset]) -> list[Alignment]:
    """The outcomes that the stage `align_detectors` left in its tiles."""
    carried = evidence.carried(tiles, POINTS)
    return [Alignment(numbers, Estimate.of_variable(table)) for numbers, table in carried]


def metrics(outcomes: Sequence[Alignment]) -> dict[str, object]:
    offsets = [outcome.offset for outcome in outcomes if np.isfinite(outcome.offset)]
    return {OFFSET: max(offsets)} if offsets else {}


def _obstacle(run: Sequence[xr.Dataset]) -> str:
    for tile in run:
        if "rpc" not in tile or "line" not in tile.dims or len(detector_bands(tile)) < 2:
            return "it takes the sensor models of two detectors, as in an L1B"
        vnir, swir = (tile["wavelength"].values[bands] for bands in detector_bands(tile).values())
        if swir.min() - vnir.max() > WIDEST_GAP:
            return "the detectors have no wavelengths in common"
    return ""


def _measure(run: Sequence[xr.Dataset], moving: str, dem: Dem, start: np.ndarray | None = None) -> Estimate:
    corrections = Corrections(run)
    found, reason = [], ""
    for index, tile in enumerate(run):
        image = detectors.overlap_bands(tile)
        if start is not None:
            image = corrections.apply(index, image, start, only=moving)
        points = detectors.offsets(evidence.orthoimage(image, run, dem))
        reason = reason or points.attrs["reason"]
        if moving == "VNIR":
            points = points.rename(x="x_ref", y="y_ref", x_ref="x", y_ref="y")
        if points.sizes["point"]:
            found.append(evidence.Found(index, moving, points))
    return evidence.estimate(run, found, dem, start) if found else Estimate(np.zeros(0), reason)


def _estimate(run: Sequence[xr.Dataset], moving: str, dem: Dem) -> Estimate:
    outcome = _judged(_measure(run, moving, dem))
    # On slopes an offset also warps the image, which blurs the first estimate.
    if not outcome.reason and _offset(outcome) > MEASURE_TWICE and terrain.is_given(dem):
        return _judged(_measure(run, moving, dem, outcome.parameters))
    return outcome


def _offset(estimate: Estimate) -> float:
    return estimate.rms("control", "correction") / estimate.pixel_size if estimate.points else np.nan


def _judged(estimate: Estimate) -> Estimate:
    if estimate.reason:
        return estimate
    if _offset(estimate) < max(SMALLEST, 2 * estimate.uncertainty / estimate.pixel_size):
        return replace(estimate, reason="the offset is within the error of measuring it")
    if _offset(estimate) > LARGEST:
        return replace(estimate, reason="the offset is too large to be the instrument's")
    return estimate


def _declined(tile: xr.Dataset, outcome: Alignment) -> xr.Dataset:
    """Detectors that are known to agree need no word."""
    text = f"VNIR and SWIR were not aligned: {outcome.estimate.reason}."
    if outcome.offset > LARGEST:
        text += f" They seem {outcome.offset:.1f} pixels apart, so a spectrum may mix two places."
        return warn(tile, text, code="detectors_apart", pixels=outcome.offset)
    agree = outcome.offset < MEASURE_TWICE and outcome.estimate.check_rmse < outcome.estimate.pixel_size
    return tile if agree else note(tile, text, code="detectors_not_aligned")
