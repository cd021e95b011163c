"""A camera's absolute boresight, from control points."""

from dataclasses import dataclass

import numpy as np
from pyproj import Transformer

from enmap_nb.airborne import fitting
from enmap_nb.airborne.sensor import AirborneSensor
from enmap_nb.airborne.sightings import Sightings
from enmap_nb.errors import ProductError
from enmap_nb.formats.sensors import hyspex
from enmap_nb.geometry import earth
from enmap_nb.records import Finding

ANGLES = ("roll", "pitch", "heading")
UNDETERMINED = 0.2  # degree, one sigma
POINTING_PIXELS = 0.5  # no point is taken to be better than this, however well a few of them fit
SURELY_RIGHT_PIXELS = 2.0
POOR_FIT_PIXELS = 10.0
HIGHEST_FLIGHT = 30_000.0  # m


@dataclass(frozen=True, eq=False)
class Boresight:
    """angles, sigma : roll, pitch and heading offsets, and their standard deviations [degree]
    rmse_before, rmse : horizontal, over the inliers, without and with the offsets [m]
    residuals : north and east, of every point [m], (2, points)
    """

    angles: np.ndarray
    sigma: np.ndarray
    rmse_before: float
    rmse: float
    inliers: np.ndarray
    residuals: np.ndarray
    findings: list[Finding]

    @property
    def warnings(self) -> list[str]:
        return [finding.message for finding in self.findings]

    @classmethod
    def of(cls, fit: fitting.Fit, sightings: Sightings, sigma: np.ndarray) -> "Boresight":
        findings = [
            Finding(
                "boresight_undetermined",
                "warning",
                f"The points do not determine the {name} (± {spread:.2g}°). "
                "Use more of them, spread over the whole width of the swath.",
                {"angle": name, "sigma": spread},
            )
            for name, spread in zip(ANGLES, sigma)
            if spread > UNDETERMINED
        ]
        uncorrected = np.concatenate([np.zeros(3), fit.unknowns[3:]])
        before = float(np.sqrt(np.mean(sightings.distances(uncorrected)[fit.inliers] ** 2)))
        residuals = sightings.residuals(fit.unknowns)
        return cls(fit.unknowns[:3], sigma[:3], before, fit.rmse, fit.inliers, residuals, findings)

    def summary(self, degrees: str = "") -> dict[str, float | int]:
        """Degrees and metres. The names of the angles end in `degrees`."""
        return {
            **{name + degrees: round(float(angle), 5) for name, angle in zip(ANGLES, self.angles)},
            "rmse_m": round(self.rmse, 4),
            **{f"{name}_sigma{degrees}": round(float(sigma), 5) for name, sigma in zip(ANGLES, self.sigma)},
            "rmse_before_m": round(self.rmse_before, 4),
            "points": len(self.inliers),
            "inliers": int(self.inliers.sum()),
        }


def from_control_points(sensor: AirborneSensor, points: hyspex.ControlPoints, name: object) -> Boresight:
    """Up to half of the points may be wrong. They lie on the sensor's map; `name` is for messages."""
    lines, pixels = sensor.shape
    longitude, latitude = Transformer.from_crs(sensor.crs, 4326, always_xy=True).transform(
        points.easting, points.northing
    )
    inside = (np.abs(points.line - (lines - 1) / 2) <= lines / 2) & (
        np.abs(points.pixel - (pixels - 1) / 2) <= pixels / 2
    )
    if len(inside) < 2:
        raise ProductError(f"{name} has {len(inside)} control points in use. Three angles need at least two.")
    if inside.sum() < max(len(inside) / 2, 2):
        raise ProductError(
            f"{name} has {(~inside).sum()} of {len(inside)} points outside the image of {pixels} pixels and "
            f"{lines} lines. Use the navigation and sensor model of the same camera and line."
        )
    with np.errstate(invalid="ignore"):
        ground = np.nan_to_num(earth.to_cartesian(longitude, latitude, points.height))
    sightings = Sightings.of(sensor, np.column_stack([np.clip(points.line, -1, lines), points.pixel]), ground)
    north, east, down = sightings.target
    possible = inside & (np.hypot(north, east) < 3 * down) & (down < HIGHEST_FLIGHT)
    if possible.sum() < max(len(inside) / 2, 2):
        raise ProductError(
            f"The points of {name} do not lie under the aircraft in {sensor.crs.name}. "
            "Check the coordinate reference system, the order of easting and northing, and the heights."
        )
    result = _robust_fit(sightings, possible, sensor.pixel_angle * float(np.median(down[possible])))
    if (rejected := len(inside) - result.inliers.sum()) > 0.4 * len(inside):
        text = f"{rejected} of {len(inside)} points were rejected; the rest may be wrong too."
        values = {"rejected": int(rejected), "points": len(inside)}
        result.findings.append(Finding("control_points_rejected", "warning", text, values))
    return result


def _robust_fit(sightings: Sightings, possible: np.ndarray, pixel_size: float) -> Boresight:
    fit = fitting.ransac(sightings[np.flatnonzero(possible)], SURELY_RIGHT_PIXELS * pixel_size, adaptive=True)
    inliers = possible.copy()
    inliers[possible] = fit.inliers
    variance = max(fit.variance, (POINTING_PIXELS * pixel_size) ** 2 if inliers.sum() < 10 else 0)
    fit = fitting.Fit(fit.unknowns, fit.cofactors, variance, inliers, sightings.distances(fit.unknowns))
    result = Boresight.of(fit, sightings, fit.sigma)
    if inliers.sum() < 4:
        text = f"Only {inliers.sum()} points are used: too few to reveal a wrong one."
        result.findings.append(Finding("few_control_points", "warning", text, {"points": int(inliers.sum())}))
    if fit.rmse > POOR_FIT_PIXELS * pixel_size:
        text = (
            f"The points fit to {fit.rmse / pixel_size:.0f} pixels only. Check the angle convention, the "
            "heights' datum, and whether the sensor model should be the one rotated by 180°."
        )
        result.findings.append(Finding("control_points_fit_poorly", "warning", text, {"rmse_m": fit.rmse}))
    return result
