"""A bundle adjustment of the lines of sight from the shift fields of several scenes.

The unknowns are small angles [″], so the adjustment is linear. A shift or a turn of the whole VNIR line
cannot be told from the boresight, which therefore takes it; SWIR's principal point and rotation are relative
to VNIR. Each scene's own attitude error is a random effect, which keeps it from passing for a change of the
instrument.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, stats

from enmap_nb.calibration import updates
from enmap_nb.calibration.parameters import Parameters
from enmap_nb.errors import ProductError
from enmap_nb.instrument import facts
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.instrument.facts import PIXEL
from enmap_nb.instrument.tables import field_position

AXES = ("roll", "pitch", "yaw")
# Each term of a detector's look angles: its way, and its power of the field position. All are angles at the
# end of the field; for the focal length, 4.7″ there are 0.1 %.
INTERIOR = {
    "VNIR focal length": ("across", 1),
    "VNIR curvature": ("along", 2),
    "SWIR focal length": ("across", 1),
    "SWIR curvature": ("along", 2),
    "SWIR principal point along": ("along", 0),
    "SWIR principal point across": ("across", 0),
    "SWIR rotation": ("along", 1),
}
TERMS = (*(f"boresight {axis}" for axis in AXES), *INTERIOR, *(f"{axis} per kelvin" for axis in AXES))
FEWEST_SCENES = 3
SIGNIFICANCE = 1e-3
WORTH_AN_UPDATE = 0.05  # pixel
_OF_A_SCENE = len(AXES) + len(INTERIOR)
_HALF_FIELD = np.radians(facts.PIXEL_ANGLE * facts.COLUMNS / 2)
_FEWEST_POINTS = 30
_LEAST_TEMPERATURE_RANGE = 0.3  # K
_CELL = 64  # pixels; tie points within one cell share their windows, and so their errors
# Matching has a bias that no number of points averages out [″].
_MATCHING_BIAS = 0.005 * PIXEL


@dataclass(frozen=True)
class Adjustment:
    """Corrections [″] to the `TERMS` that could be estimated, with their covariance.

    scenes : each scene's own boresight [″], its `warming` [K] and the RMS of its shifts [pixel]
    attitude_error : the standard deviation of a scene's own attitude [″], as it was used
    """

    values: pd.Series
    covariance: pd.DataFrame
    scenes: pd.DataFrame
    attitude_error: float

    @property
    def sigma(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.values.index)

    @property
    def chance(self) -> float:
        """The probability of corrections this large if the tables were right."""
        size = self.values.to_numpy() @ np.linalg.solve(self.covariance, self.values)
        return float(stats.chi2.sf(size, len(self.values)))

    def change(self, field: np.ndarray, detector: str, warming: float = 0.0) -> np.ndarray:
        """(field, way): by how much the lines of sight turn along and across the track [pixel]."""
        design = _design(field, detector)
        with_heat = np.concatenate([design, warming * design[..., : len(AXES)]], axis=-1)
        return with_heat @ self.values.reindex(TERMS, fill_value=0).to_numpy() / PIXEL

    def largest_change(self, field: np.ndarray) -> float:
        """At the temperatures that were seen [pixel]."""
        warmings = self.scenes["warming"].fillna(0)
        return max(
            float(np.abs(self.change(field, name, w)).max()) for name in facts.DETECTORS for w in warmings
        )

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(
            {"correction (″)": self.values, "sigma (″)": self.sigma, "ratio": self.values / self.sigma}
        )

    def scene_table(self) -> pd.DataFrame:
        units = dict.fromkeys(AXES, "″") | {"warming": "K"}
        return self.scenes.rename(columns={name: f"{name} ({unit})" for name, unit in units.items()})

    def write(self, folder: Path) -> Path:
        """The corrections and their covariance, as CSV."""
        folder.mkdir(parents=True, exist_ok=True)
        for name, table in (("corrections", self.table()), ("covariance", self.covariance)):
            table.to_csv(folder / f"{name}.csv", index_label="term", float_format="%.6g", lineterminator="\n")
        return folder


def _design(field: np.ndarray, detector: str) -> np.ndarray:
    """(point, way, term): the angles ahead and to the right for 1″ of each term of a scene."""
    design = np.zeros((field.size, 2, _OF_A_SCENE))
    # Columns count to the left of the flight, so a yaw to the right moves high columns ahead.
    design[:, 1, 0], design[:, 0, 1], design[:, 0, 2] = -1, 1, _HALF_FIELD * field
    for term, (name, (way, power)) in enumerate(INTERIOR.items(), len(AXES)):
        if name.startswith(detector):
            design[:, int(way == "across"), term] = field**power
    return design


def adjust(fields: Sequence[xr.Dataset], attitude_error: float) -> Adjustment:
    """Fit the points of `shifts.measure`; `attitude_error` [″] is the least for one scene.

    Generalised least squares over the scenes. Assumes that the scenes' attitude errors are independent, and
    that the reference and the DEM have no error in common to all scenes.

    Storch et al. (2008), The future spaceborne hyperspectral imager EnMAP, section 4.2.
    Beaton and Tukey (1974), Technometrics 16(2), doi:10.1080/00401706.1974.10489171: the weights of the
    points.
    """
    points = xr.concat(fields, "point")
    scenes = {
        name: points.isel(point=points["scene"].values == name)
        for name in np.unique(points["scene"]).tolist()
    }
    scenes = {
        name: own
        for name, own in scenes.items()
        if min(own["relative"].sum(), (~own["relative"]).sum()) >= _FEWEST_POINTS
    }
    if len(scenes) < FEWEST_SCENES:
        raise ProductError(
            f"Only {len(scenes)} of the datatakes match the reference, and their two detectors each other. "
            f"A calibration needs {FEWEST_SCENES}: add clear scenes, or references that cover them."
        )
    estimates, covariances = zip(*map(_one_scene, scenes.values()))
    warming = np.array([float(own["warming"].mean()) for own in scenes.values()])
    heated = len(scenes) > FEWEST_SCENES and np.ptp(warming) >= _LEAST_TEMPERATURE_RANGE
    terms = TERMS if heated else TERMS[:_OF_A_SCENE]
    same = np.eye(_OF_A_SCENE)
    design = np.vstack(
        [np.hstack([same, kelvin * same[:, : len(AXES)]])[:, : len(terms)] for kelvin in warming]
    )

    # Roll and pitch are measured far better than the attitude is known, so their scatter is the attitude's.
    boresight = np.array(estimates)[:, :2]
    trend = np.vander(warming if heated else np.zeros(warming.size), 1 + heated)
    scatter = boresight - trend @ np.linalg.lstsq(trend, boresight)[0]
    attitude = max(attitude_error, float(np.sqrt((scatter**2).sum() / (scatter.size - 2 * trend.shape[1]))))
    own_attitude = attitude**2 * np.diag(np.arange(_OF_A_SCENE) < len(AXES))
    weights = linalg.block_diag(*(np.linalg.inv(covariance + own_attitude) for covariance in covariances))

    observed = np.concatenate(estimates)
    covariance = np.linalg.inv(design.T @ weights @ design)
    values = covariance @ design.T @ weights @ observed
    misfit = observed - design @ values
    covariance *= max(misfit @ weights @ misfit / (observed.size - len(terms)), 1)
    bias = np.where(np.array(terms) == "boresight yaw", 1 / _HALF_FIELD, 1) * (
        np.arange(len(terms)) < _OF_A_SCENE
    )
    covariance += np.diag((_MATCHING_BIAS * bias) ** 2)

    listing = pd.DataFrame(np.array(estimates)[:, : len(AXES)], list(scenes), list(AXES)).assign(
        warming=warming
    )
    listing["points"] = [own.sizes["point"] for own in scenes.values()]
    listing["rms_pixels"] = [
        float(np.sqrt((own["along"] ** 2 + own["across"] ** 2).where(~own["relative"]).mean())) / PIXEL
        for own in scenes.values()
    ]
    return Adjustment(pd.Series(values, terms), pd.DataFrame(covariance, terms, terms), listing, attitude)


def _one_scene(points: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """One scene's boresight and interior terms, and their covariance by leaving out one cell at a time."""
    field, relative = points["field"].values, points["relative"].values
    vnir = _design(field, "VNIR")
    design = np.where(relative[:, None, None], _design(field, "SWIR") - vnir, vnir)
    observed = np.column_stack([points["along"], points["across"]])
    sigma = np.hypot(points["sigma"].values, 0.02 * PIXEL)
    weight = sigma**-2
    for _ in range(5):
        normal, right = (
            np.einsum("n,nwp,nwq->npq", weight, design, design),
            np.einsum("n,nwp,nw->np", weight, design, observed),
        )
        values = np.linalg.lstsq(normal.sum(axis=0), right.sum(axis=0))[0]
        miss = np.linalg.norm(observed - design @ values, axis=1) / sigma
        # Tukey's biweight, on each kind of point's own scale.
        scale = np.where(relative, np.median(miss[relative]), np.median(miss[~relative])) + 1e-3
        weight = (1 - np.minimum(miss / (5 * scale), 1) ** 2) ** 2 / (scale * sigma) ** 2

    places = np.column_stack([points["tile"], points["line"] // _CELL, points["column"] // _CELL])
    cell = np.unique(places, axis=0, return_inverse=True)[1]
    without = np.array(
        [
            np.linalg.lstsq(normal[cell != one].sum(axis=0), right[cell != one].sum(axis=0))[0]
            for one in range(cell.max() + 1)
        ]
    )
    spread = without - without.mean(axis=0)
    # With few cells the jackknife is itself uncertain, so the formal covariance stands under it.
    return values, spread.T @ spread + np.linalg.pinv(normal.sum(axis=0)) / 2


def corrected(tables: xr.Dataset, adjustment: Adjustment) -> xr.Dataset:
    """`tables` with the corrections."""
    proposed = tables.copy(deep=True)
    degrees = adjustment.values.reindex(TERMS, fill_value=0) / 3600
    proposed["mounting"].values += degrees.iloc[: len(AXES)].to_numpy()
    proposed["mounting_per_kelvin"].values += degrees.iloc[_OF_A_SCENE:].to_numpy()
    for name, (way, power) in INTERIOR.items():
        proposed[f"look_{way}"].values[detector_slices(tables)[name[:4]], power] += degrees[name]
    return proposed


def verdict(adjustment: Adjustment, field: np.ndarray) -> tuple[bool, str]:
    """Whether the tables need an update, and the sentence that says why."""
    change, count = adjustment.largest_change(field), len(adjustment.scenes)
    if adjustment.chance >= SIGNIFICANCE:
        return False, f"The shifts of {count} scenes are not systematic (p = {adjustment.chance:.2g})."
    finding = (
        f"The shifts of {count} scenes are systematic (p < {SIGNIFICANCE:g}), and reach {change:.2f} pixel"
    )
    return change > WORTH_AN_UPDATE, finding + (
        "." if change > WORTH_AN_UPDATE else ", too little for an update."
    )


def check_tables(tiles: Sequence[xr.Dataset], tables: xr.Dataset) -> None:
    """Corrections hold only for the tables that the tiles were made with."""
    for tile in tiles:
        used = tile.attrs.get("provenance", {}).get("calibration")
        if used and used.get("sha256") != tables.attrs.get("sha256"):
            raise ProductError(
                f"{tile.attrs.get('source')} was made with other calibration tables. "
                "Point calibration.tables at those, and give scenes of one period of validity."
            )
        if tile.sizes["column"] != tables.sizes["column"]:
            raise ProductError(f"{tile.attrs.get('source')} is not as wide as the tables. Leave it out.")


def start_time(tiles: Sequence[xr.Dataset]) -> str:
    """When the first of the scenes was taken, in ISO 8601."""
    return min(tile.attrs["start_time"] for tile in tiles)


def tables_of(tiles: Sequence[xr.Dataset], calibration: Parameters) -> xr.Dataset:
    """The tables valid at the first scene. All scenes must have been made with them."""
    tables = updates.current_tables(calibration, start_time(tiles), tiles[0].sizes["column"])
    check_tables(tiles, tables)
    return tables


class Decision(NamedTuple):
    """The `tables` to propose, the sentence that says why, and the key figures."""

    tables: xr.Dataset
    evidence: str
    metrics: dict[str, object]


def decide(current: xr.Dataset, adjustment: Adjustment) -> Decision:
    """Correct the `current` tables if the `verdict` asks for it."""
    field = field_position(current.sizes["column"])
    needed, evidence = verdict(adjustment, field)
    metrics = {
        "scenes": len(adjustment.scenes),
        "finding": evidence,
        "attitude_error_arcsec": adjustment.attitude_error,
        "largest_change_pixels": adjustment.largest_change(field),
    }
    return Decision(corrected(current, adjustment) if needed else current, evidence, metrics)
