"""What `enmap-nb boresight` does and prints."""

from collections.abc import Sequence
from pathlib import Path

from enmap_nb.airborne import boresight
from enmap_nb.airborne.boresight import ANGLES, Boresight
from enmap_nb.airborne.parameters import Parameters
from enmap_nb.airborne.sensor import AirborneSensor
from enmap_nb.formats.sensors import hyspex


def with_control_points(
    navigation: Path, sensor_model: Path, control: Path, parameters: Parameters
) -> tuple[Boresight, list[int]]:
    """The boresight, and the rejected points by their rows in the table, counted from 1."""
    sensor = AirborneSensor.read(navigation, sensor_model, parameters.crs, parameters.convention)
    points = hyspex.read_control_points(control, sensor.crs)
    result = boresight.from_control_points(sensor, points, control)
    return result, points.row[~result.inliers].tolist()


def with_reference(
    navigation: Path, sensor_model: Path, cube: Path, dem: Sequence[Path], parameters: Parameters
) -> Boresight:
    # Control points need none of the libraries that these load.
    from enmap_nb.airborne import flight, vnir_boresight
    from enmap_nb.formats.parameters import EnviParameters
    from enmap_nb.formats.sensors.hyspex_flight import CameraFiles
    from enmap_nb.scene.parameters import Parameters as Dem

    scan = flight.open_scan(CameraFiles(cube, navigation, sensor_model, None), parameters, EnviParameters())
    ground = flight.given_ground(scan.sensor, Dem(files=list(dem)), None)
    assert ground is not None
    result = vnir_boresight.from_reference(scan, parameters.reference, ground.terrain)
    result.findings.extend(finding for finding in ground.findings if finding.severity == "warning")
    return result


def describe(result: Boresight, rejected: Sequence[int]) -> str:
    lines = [
        f"{name:8}{angle:+.4f}° ± {sigma:.4f}°"
        for name, angle, sigma in zip(ANGLES, result.angles, result.sigma)
    ]
    lines.append(
        f"RMSE    {result.rmse:.2f} m ({result.rmse_before:.2f} m without these offsets) "
        f"on {result.inliers.sum()} of {len(result.inliers)} points"
    )
    if rejected:
        lines.append(f"Rejected rows: {', '.join(map(str, rejected))}")
    return "\n".join(lines)
