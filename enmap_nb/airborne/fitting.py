"""Boresight angles from sightings of which some are false (Schwind, Schneider and Müller 2014)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from enmap_nb.airborne.sightings import Sightings

Residuals = Callable[[np.ndarray], np.ndarray]

# Of the three angles [degree] and the ground's rise [m]: the step for derivatives, and the ridge that keeps
# an unknown at zero if the points say nothing of it.
STEPS = np.array([1e-4, 1e-4, 1e-4, 0.1])
RIDGE = np.array([1e-3, 1e-3, 1e-3, 1e-9])

BATCH = 64
MOST_HYPOTHESES = 4096
JURY = 512  # hypotheses are scored on so many points
MISS_PROBABILITY = 1e-6
LARGEST_ANGLE = 20.0  # degree
# Where the points' accuracy is unknown, a point is false beyond this many times the median distance.
MEDIANS = 4.0


@dataclass(frozen=True, eq=False)
class Fit:
    """unknowns : roll, pitch and heading [degree], and the ground's rise [m] if it was estimated
    cofactors : their covariance divided by `variance`, which is that of one residual
    distances : of all points from their rays [m]
    """

    unknowns: np.ndarray
    cofactors: np.ndarray
    variance: float
    inliers: np.ndarray
    distances: np.ndarray

    @property
    def sigma(self) -> np.ndarray:
        return np.sqrt(self.variance * self.cofactors.diagonal())

    @property
    def rmse(self) -> float:
        """Horizontal, over the inliers [m]."""
        return float(np.sqrt(np.mean(self.distances[self.inliers] ** 2))) if self.inliers.any() else np.nan


def ransac(sightings: Sightings, threshold: float, *, adaptive: bool = False) -> Fit:
    """The angles of the two points that most others agree with, then refitted to all that agree.

    threshold : distance beyond which a point is false [m]
    adaptive : widen the threshold to the points' own scatter; at least half of them must then be right

    Angles are in degrees, and assumed constant along the line and under `LARGEST_ANGLE`.

    Fischler and Bolles (1981), Communications of the ACM 24(6), doi:10.1145/358669.358692.
    Schwind, Schneider and Müller (2014), ISPRS Archives XL-1, doi:10.5194/isprsarchives-XL-1-371-2014.
    """
    random = np.random.default_rng(0)
    jury = sightings[random.choice(len(sightings), min(JURY, len(sightings)), replace=False)]
    best, least_cost, tried, needed = np.zeros(3), np.inf, 0, MOST_HYPOTHESES
    while tried < needed:
        hypotheses = _two_point_solutions(sightings[random.integers(len(sightings), size=(BATCH, 2))])
        distances = jury.distances(hypotheses)
        if adaptive:
            cost = np.sort(distances, axis=1)[:, min(len(jury) // 2 + 1, len(jury) - 1)]
        else:
            cost = (np.minimum(distances, threshold) ** 2).sum(axis=1)
        winner = cost.argmin()
        if cost[winner] < least_cost:
            best, least_cost = hypotheses[winner], cost[winner]
            share = 0.25 if adaptive else np.clip((distances[winner] < threshold).mean(), 0.01, 0.9)
            needed = min(np.log(MISS_PROBABILITY) / np.log1p(-(share**2)), MOST_HYPOTHESES)
        tried += BATCH
    best = refit(jury, best, threshold, adaptive=adaptive).unknowns
    return refit(sightings, best, threshold, adaptive=adaptive)


def _two_point_solutions(pairs: Sightings) -> np.ndarray:
    angles = np.zeros((BATCH, 3))
    for _ in range(3):
        residuals, slopes = linearise(pairs.residuals, angles)
        normal = np.einsum("iakn,jakn->kij", slopes, slopes) + np.diag(RIDGE[:3])
        right = np.einsum("iakn,akn->ki", slopes, residuals)
        angles = np.clip(
            angles - np.linalg.solve(normal, right[..., None])[..., 0], -LARGEST_ANGLE, LARGEST_ANGLE
        )
    return angles


def linearise(residuals: Residuals, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, and their derivatives by each unknown along a new first axis."""
    here = residuals(unknowns)
    steps = np.diag(STEPS[: unknowns.shape[-1]])
    return here, np.array([(residuals(unknowns + step) - here) / step.sum() for step in steps])


def refit(
    sightings: Sightings,
    unknowns: np.ndarray,
    threshold: float,
    *,
    adaptive: bool = False,
    residuals: Residuals | None = None,
) -> Fit:
    """Least squares on the inliers, which are chosen anew until the solution stands still.

    `residuals` replaces the sightings' own in the sum of squares, but not in the choice of inliers.
    """
    count = len(unknowns)
    inliers = np.ones(len(sightings), bool)
    if adaptive:  # the scatter grows from that of the better half, which holds no false point
        first = sightings.distances(unknowns)
        inliers = first <= np.median(first)
    for _ in range(50):
        misses, slopes = linearise(residuals or sightings.residuals, unknowns)
        distances = sightings.distances(unknowns) if residuals else np.sqrt((misses**2).sum(axis=0))
        limit = max(threshold, MEDIANS * np.median(distances[inliers])) if adaptive else threshold
        before, inliers = inliers, distances <= limit
        design = (slopes * inliers).reshape(count, -1)
        cofactors = np.linalg.inv(design @ design.T + np.diag(RIDGE[:count]))
        step = cofactors @ (design @ misses.ravel() + RIDGE[:count] * unknowns)
        if (np.abs(step) < STEPS[:count]).all() and (not adaptive or (before == inliers).all()):
            break
        unknowns = unknowns - step
    variance = (misses**2 * inliers).sum() / max(2 * inliers.sum() - count, 1)
    return Fit(unknowns, cofactors, float(variance), inliers, distances)


def estimate(sightings: Sightings, threshold: float) -> Fit:
    """The paper's baseline: fit all points, drop the worst, and repeat until none is beyond the threshold.

    A dropped point is taken out of the normal equations, and the model is linearised anew only when the
    angles have moved.

    `threshold` is in metres. Assumes that the false points scatter evenly around the true ones.

    Schwind, Schneider and Müller (2014), ISPRS Archives XL-1, doi:10.5194/isprsarchives-XL-1-371-2014.
    """
    kept = np.arange(len(sightings))
    angles = np.zeros(3)
    while len(kept) > 2:
        misses, slopes = linearise(sightings[kept].residuals, angles)
        design = slopes.reshape(3, -1)
        normal, right = design @ design.T + np.diag(RIDGE[:3]), design @ misses.ravel()
        alive = np.ones(len(kept), bool)
        for _ in range(len(kept) - 2):
            step = np.linalg.solve(normal, right)
            if np.abs(step).max() > 0.1:
                break
            north, east = misses - (step @ design).reshape(2, -1)
            squares = north**2 + east**2
            worst = squares.argmax()
            if squares[worst] <= threshold**2:
                return refit(sightings, angles - step, threshold)
            own = slopes[:, :, worst]
            normal, right = normal - own @ own.T, right - own @ misses[:, worst]
            alive[worst], misses[:, worst], slopes[:, :, worst] = False, 0, 0
        kept, angles = kept[alive], angles - step
        if np.abs(angles).max() > LARGEST_ANGLE:
            break
    return refit(sightings, np.clip(angles, -LARGEST_ANGLE, LARGEST_ANGLE), threshold)
