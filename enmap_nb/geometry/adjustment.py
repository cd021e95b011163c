"""Weighted least squares on tie points, with stepwise removal of blunders (Palubinskas et al. 2017)."""

from dataclasses import dataclass

import numpy as np

BLUNDER = 2.0  # pixels; afterwards the limit tightens to some standard deviations
SIGMAS = 3.5
NEVER_BLUNDER = 0.1  # pixels
# Matching errors that `sigma` does not know of [pixel].
SIGMA_FLOOR = 0.02
# Neighbouring points share much of their error, so a cell counts as no more than this many points.
CELL = 100.0  # pixels
POINTS_PER_CELL = 4
SIGNIFICANT = 2.0  # standard deviations
# A parameter with a prior this wide [pixel] is always estimated.
FREE = 1000.0


@dataclass(frozen=True)
class Solution:
    """parameters : zero where the points do not tell them from zero
    error : the expected outer product of their errors, which includes what was set to zero
    control, check : the points that were fitted, and the independent ones; the rest are blunders
    """

    parameters: np.ndarray
    error: np.ndarray
    control: np.ndarray
    check: np.ndarray

    def uncertainty(self, design: np.ndarray) -> float:
        """The expected RMS error [pixel] of the correction at points with this design, (points, 2, terms)."""
        return float(np.sqrt(np.einsum("nap,pq,naq->", design, self.error, design) / len(design)))


def solve(
    design: np.ndarray, misfit: np.ndarray, sigma: np.ndarray, position: np.ndarray, prior: np.ndarray
) -> Solution:
    """Fit `design` (points, 2, terms) to `misfit` (points, 2) [pixel], holding back a quarter as checks.

    sigma : each point's precision [pixel]; only ratios count, the scale comes from the residuals
    position : (points, 2) [pixel]; check points lie in cells of their own
    prior : standard deviation of each parameter before any point is seen
    """
    cell, held_back = _cells(position)
    sigma = np.hypot(sigma, SIGMA_FLOOR)

    def fit(used: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        crowding = np.maximum(1, np.bincount(cell[used])[cell[used]] / POINTS_PER_CELL)
        return _fit(design[used] * terms, misfit[used], sigma[used], crowding, prior)

    def residuals(parameters: np.ndarray) -> np.ndarray:
        return np.linalg.norm(misfit - design @ parameters, axis=1)

    # Starting from the majority keeps a cloud's worth of like blunders from pulling the first fit.
    terms = np.ones(len(prior), bool)
    distance = np.linalg.norm(misfit - np.median(misfit, axis=0), axis=1)
    parameters, error = fit(distance <= max(BLUNDER, 2 * np.median(distance)), terms)
    # Where most points scatter widely, as on relief without a DEM, that is the image's error and no blunder.
    blunder = max(BLUNDER, SIGMAS * float(np.median(residuals(parameters))))
    control = ~held_back & (residuals(parameters) < 2 * blunder)
    for tight in (False, True):
        while control.any():
            parameters, error = fit(control, terms)
            residual = residuals(parameters)
            limit = np.full(len(sigma), blunder)
            if tight:
                # The median length of a normal error in two dimensions is 1.18 standard deviations.
                scale = np.median((residual / sigma)[control]) / 1.18
                limit = np.clip(SIGMAS * scale * sigma, NEVER_BLUNDER, blunder)
            excess = np.where(control, residual / limit, 0)
            if excess.max() <= 1:
                break
            control &= excess <= max(1, 0.8 * excess.max())

    unrestricted, covariance = parameters, error
    while control.any():
        significance = np.where(terms & (prior < FREE), abs(parameters) / np.sqrt(np.diag(error)), np.inf)
        if significance.min() >= SIGNIFICANT:
            break
        terms[significance.argmin()] = False
        parameters, error = fit(control, terms)
    left_out = unrestricted - parameters
    check = held_back & (residuals(parameters) < blunder)
    return Solution(parameters, covariance + np.outer(left_out, left_out), control, check)


def _fit(
    design: np.ndarray, misfit: np.ndarray, sigma: np.ndarray, crowding: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Parameters and their covariance. The variance of unit weight is estimated along with them."""
    weighted = design / (sigma**2 * crowding)[:, None, None]
    normal, right = np.einsum("nap,naq->pq", weighted, design), np.einsum("nap,na->p", weighted, misfit)
    variance = 1.0
    for _ in range(3):
        covariance = np.linalg.inv(normal / variance + np.diag(prior**-2.0))
        parameters = covariance @ right / variance
        squares = np.sum(((misfit - design @ parameters) / sigma[:, None]) ** 2)
        variance = max(squares / max(misfit.size - 6, 1), 0.01)
    return parameters, covariance


def _cells(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's cell, and whether it is held back: every fourth cell is, in a pattern that spreads."""
    size = np.clip(np.sqrt(np.ptp(position, axis=0).prod()) / 6, 1, CELL)
    index = ((position - position.min(axis=0)) // size).astype(int)
    held_back = (index[:, 0] + 2 * index[:, 1] + index[:, 1] // 2) % 4 == 1
    if not 0.15 <= held_back.mean() <= 0.35:
        held_back = np.arange(len(position)) % 4 == 1
    return np.unique(index, axis=0, return_inverse=True)[1], held_back
