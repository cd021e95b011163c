"""Whether matches are evidence: true ones agree with their neighbours more often than chance allows."""

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from enmap_nb.matching.matches import Matches

NEIGHBOURS = 8
MIN_MATCHES = 6
FALSE_ALARM = 1e-6


def local_shift(matches: Matches, points: np.ndarray) -> np.ndarray:
    """The median shift of the matches nearest to each point."""
    ranks = np.arange(1, min(NEIGHBOURS, len(matches)) + 1)
    return np.median(matches.shift[KDTree(matches.reference).query(points, ranks)[1]], axis=1)


def agreeing(matches: Matches, tried: int, search: int, tolerance: float) -> Matches:
    """The matches within `tolerance` of their neighbours' shift, or none if chance could explain them.

    A false match falls anywhere in its search area, so the number that agree by chance is binomial.

    tried : windows that were searched          search, tolerance : [pixel]
    """
    if len(matches) < MIN_MATCHES:
        return Matches.none()
    others = np.arange(2, min(NEIGHBOURS + 1, len(matches)) + 1)
    nearest = KDTree(matches.reference).query(matches.reference, others)[1]
    departure = np.linalg.norm(matches.shift - np.median(matches.shift[nearest], axis=1), axis=1)
    kept = matches[departure < tolerance]
    chance = np.pi * tolerance**2 / (2 * search - 1) ** 2
    # Windows that found nothing are the work of clouds as often as of chance; each counts for a little.
    trials = len(matches) + (tried - len(matches)) // 20
    if len(kept) < MIN_MATCHES or special.bdtrc(len(kept) - 2, trials, chance) > FALSE_ALARM:
        return Matches.none()
    return kept
