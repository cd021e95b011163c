"""How the errors of many samples add up. Every assumption about their correlation stands here.

Products store one sigma for each sample. Most of it (calibration, aerosol) is shared by neighbouring pixels
and bands, and they do not say how much. So nothing is taken to average out, and nothing to cancel.
"""

import numpy as np


def of_mean(summed: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Sigma of the mean of `count` pixels whose sigmas add up to `summed`: all of it counts as shared."""
    return summed / count


def of_sum(shared: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Sigma of Σ c·ρ over bands, from `shared` = Σ c·σ and `squares` = Σ (c·σ)².

    The larger of the results for fully correlated and for independent errors (JCGM 100:2008, section 5).
    """
    return np.maximum(np.abs(shared), np.sqrt(squares))


def of_terms(terms: np.ndarray) -> np.ndarray:
    """`of_sum` from the terms c·σ along the first axis."""
    return of_sum(terms.sum(axis=0), (terms**2).sum(axis=0))
