"""The VNIR camera's boresight from the best evidence at hand: given angles, control points or a reference."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pyproj import CRS

from enmap_nb.airborne import boresight, mapping
from enmap_nb.airborne.boresight import Boresight
from enmap_nb.airborne.flight import Scan, mean_height, read_control_points
from enmap_nb.airborne.parameters import Parameters
from enmap_nb.airborne.sensor import AirborneSensor
from enmap_nb.errors import ProcessingError
from enmap_nb.formats.auxiliary.reference import Reference, open_reference, read_onto
from enmap_nb.formats.sensors.hyspex import ControlPoints
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.model import band_index

LARGEST_ERROR = 4.0  # degree
VISIBLE_NM = (490.0, 560.0, 665.0)
MOST_ROWS = 3000  # of the images that are matched


def orient(
    scan: Scan, control: Path | None, ground: Terrain, parameters: Parameters
) -> tuple[Scan, Boresight | None]:
    """The scan with its boresight, and the estimate if one was made."""
    if parameters.vnir_boresight is not None:
        return scan.with_boresight(parameters.vnir_boresight), None
    if control:
        points = read_control_points(control, scan.sensor, parameters)
        result = boresight.from_control_points(scan.sensor, points, control)
    elif parameters.reference:
        result = from_reference(scan, parameters.reference, ground)
    else:
        return scan, None
    return scan.with_boresight(result.angles), result


def from_reference(scan: Scan, files: Sequence[Path], ground: Terrain) -> Boresight:
    """Control points come from matching the orthoimage with the reference, twice: far, then near."""
    references = open_reference(files)
    colours = [references[0].wavelength] if references[0].wavelength else VISIBLE_NM
    bands = scan.cube["radiance"].isel(band=np.unique([band_index(scan.cube, nm) for nm in colours])).values
    flying = float(np.median(scan.sensor.navigation.height)) - mean_height(scan.sensor, ground)
    sensor = scan.sensor
    for error in (LARGEST_ERROR, LARGEST_ERROR / 20):
        points = _tie_points(sensor, bands, references, ground, flying * np.tan(np.radians(error)))
        if len(points.line) == 0:
            raise ProcessingError(
                f"Nothing in {references[0].name} matches {scan.name}. "
                "Give a reference of that place with pixels of a few metres at most, or control points."
            )
        result = boresight.from_control_points(scan.sensor, points, references[0].name)
        sensor = scan.sensor.with_boresight(result.angles)
    return result


def _tie_points(
    sensor: AirborneSensor, bands: np.ndarray, references: list[Reference], ground: Terrain, reach: float
) -> ControlPoints:
    from enmap_nb.matching import pyramid  # these load OpenCV
    from enmap_nb.matching.bands import best_mix

    length = float(np.linalg.norm(np.ptp(sensor.position, axis=0)))
    size = max(mapping.natural_size(sensor, ground), references[0].pixel_size, length / MOST_ROWS)
    search = int(reach / size) + 4
    grid = mapping.grid_under([sensor], ground, size, search)
    ortho = mapping.Mapper.of(sensor, ground, grid).apply(bands, "cubic")
    target, _ = read_onto(references, CRS(grid.projection.wkt), grid.transform, grid.shape)
    matches = pyramid.match(target, best_mix(target, ortho, search), search=search, points=500)

    seen, true = grid.to_ground(*matches.moving.T), grid.to_ground(*matches.reference.T)
    line, pixel = sensor.model.to_image(*seen, ground.height_at(*seen))
    place = grid.to_map(*matches.reference.T)
    return ControlPoints(pixel, line, *place, ground.height_at(*true), np.arange(len(line)) + 1)
