"""Masks for pixels that lack one detector's bands, as in the strips at both ends of an EnMAP datatake.

Such a pixel takes the class of those that look like it, in the bands that it has, among the pixels with all
bands. Where the tile has none, or they disagree, rules decide; what they leave open is `UNDECIDED`.
"""

from collections.abc import Callable

import numpy as np

from enmap_nb.scene.masks import spectral_tests
from enmap_nb.scene.masks.spectral_tests import Bands, ratio

KINDS = LAND, CLOUD, SNOW, WATER, UNDECIDED = range(5)
SWIR_NEEDED = ("below_vapour", "above_vapour", "swir1", "swir2")
EXAMPLES = 100_000  # pixels
FEWEST_ALIKE, AGREEMENT = 5, 0.8
ICE, NO_ICE = 0.92, 0.96  # 990 over 865 nm: snow lies below the first, and cloud above the second
RAISED = 0.8  # of the depth at 1130 nm over the ground, as under a top 1 km up

Features = Callable[[Bands], list[np.ndarray]]


def revised(
    scores: dict[int, np.ndarray],
    bands: Bands,
    cirrus: np.ndarray,
    vnir_only: np.ndarray,
    swir_only: np.ndarray,
    whole: np.ndarray,
) -> tuple[list[np.ndarray], np.ndarray]:
    """The usual tests' `scores` by kind, with the strips' own verdicts; and the pixels that stay undecided.

    Of kinds that both score over 0.5, the later one holds. `whole` pixels may serve as examples.
    """
    if not (vnir_only.any() or swir_only.any()):
        return list(scores.values()), np.zeros_like(whole)
    tested = np.full(whole.shape, LAND, "u1")
    for kind, score in scores.items():
        tested[score > 0.5] = kind
    kinds = tested.copy()
    if vnir_only.any():
        kinds[vnir_only] = _without_swir(bands, vnir_only, tested, whole)
    if swir_only.any():
        kinds[swir_only] = _without_vnir(bands, swir_only, tested, whole, cirrus)
    changed, doubtful = swir_only | (kinds != tested), np.float32(spectral_tests.DOUBTFUL)
    new = {kind: np.where(changed, doubtful * (kinds == kind), score) for kind, score in scores.items()}
    new[CLOUD][kinds == UNDECIDED] = 0.5
    return list(new.values()), kinds == UNDECIDED


def _without_swir(bands: Bands, strip: np.ndarray, kinds: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """The kind of each pixel of `strip`, given the `kinds` that the usual tests gave to all pixels.

    Only white ones are in doubt. Ice absorbs towards 1030 nm, and a cloud's small droplets hardly do (Warren
    1982, doi:10.1029/RG020i001p00067).
    """
    own, found = _picked(bands, strip), kinds[strip]
    ice, cloudy = _ice_ratio(own), found == CLOUD
    white = (own["green"] > 0.15) & (own["nir"] > 0.12) & (own["blue"] > 0.7 * own["red"]) & (found != WATER)
    snowy = white & (ice < ICE) & (own["nir"] < 1.1 * own["red"])
    by_rule = np.select([snowy, cloudy & ~(ice >= NO_ICE)], [SNOW, UNDECIDED], found.astype(int))
    alike = _like_the_rest(_vnir_features, own, bands, kinds, whole)
    return np.where((white | cloudy) & (alike != UNDECIDED), alike, by_rule)


def _without_vnir(
    bands: Bands, strip: np.ndarray, kinds: np.ndarray, whole: np.ndarray, cirrus: np.ndarray
) -> np.ndarray:
    """As `_without_swir`. Cloud has a flat spectrum, and is very bright or has little vapour above it."""
    own = _picked(bands, strip)
    bright, above, swir1, swir2 = (own[name] for name in SWIR_NEEDED)
    flat = (
        (bright > 0.2)
        & (np.abs(ratio(above, bright) - 0.92) < 0.17)
        & (swir1 < 1.15 * bright)
        & (swir2 < 0.9 * swir1)
        & (swir2 > 0.25 * bright)  # leaves are darker
    )
    ground = whole & (kinds == LAND)
    depths = _depth(_picked(bands, _some(ground)) if ground.any() else _picked(own, bright > 0.1))
    usual = np.median(depths[np.isfinite(depths)]) if np.isfinite(depths).any() else np.nan
    rules = {
        SNOW: (bright > 0.1) & (above < 0.8 * bright) & (swir1 < np.minimum(0.3 * bright, 0.23)),
        CLOUD: (flat & ((_depth(own) < RAISED * usual) | (bright > 0.55))) | (cirrus[strip] > 0.04),
        WATER: (bright < 0.04) & (swir1 < 0.02),
        UNDECIDED: (flat & (bright > 0.3)) | (swir1 < 0.03),  # bright ground or cloud; slush, ice or water
    }
    alike = _like_the_rest(_swir_features, own, bands, kinds, whole)
    return np.where(alike != UNDECIDED, alike, np.select(list(rules.values()), list(rules), LAND))


def _picked(bands: Bands, where: np.ndarray | tuple[np.ndarray, ...]) -> Bands:
    return {name: image[where] for name, image in bands.items()}


def _some(where: np.ndarray) -> tuple[np.ndarray, ...]:
    places = np.flatnonzero(where)
    return np.unravel_index(places[:: len(places) // EXAMPLES + 1], where.shape)


def _ice_ratio(bands: Bands) -> np.ndarray:
    if "ice" not in bands:
        return np.full_like(bands["nir"], np.nan)
    found = ratio(bands["ice"], bands["nir"])
    if "vapour_940" in bands:  # the wing of that band reaches to 990 nm
        found = found / np.fmin(np.maximum(ratio(bands["vapour_940"], bands["nir"]), 0.05), 1) ** 0.03
    return found


def _depth(bands: Bands) -> np.ndarray:
    transmittance = spectral_tests.vapour_transmittance(bands)
    return np.full_like(bands["swir1"], np.nan) if transmittance is None else -np.log(transmittance)


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, 0.02))


def _vnir_features(bands: Bands) -> list[np.ndarray]:
    """In units of the differences that matter."""
    blue, red, nir = bands["blue"], bands["red"], bands["nir"]
    return [_log(blue) / 0.25, ratio(blue, red) / 0.1, ratio(nir, red) / 0.1, _ice_ratio(bands) / 0.025]


def _swir_features(bands: Bands) -> list[np.ndarray]:
    bright, above, swir1, swir2 = (_log(bands[name]) for name in SWIR_NEEDED)
    shape = [(above - bright) / 0.08, (swir1 - bright) / 0.2, (swir2 - swir1) / 0.2]
    return [bright / 0.2, *shape, _log(_depth(bands)) / 0.15]


def _like_the_rest(
    features: Features, own: Bands, bands: Bands, kinds: np.ndarray, whole: np.ndarray
) -> np.ndarray:
    """The kind on which the `whole` pixels agree that share a pixel's bin of the features."""
    examples = _some(whole)
    keys = []
    for pixels in (_picked(bands, examples), own):
        bins = np.clip(np.floor(np.nan_to_num(features(pixels))), -128, 127).astype(np.int64)
        keys.append((bins * 256 ** np.arange(len(bins))[:, None]).sum(axis=0))
    bins, index = np.unique(np.concatenate(keys), return_inverse=True)
    votes = np.bincount(
        index[: len(keys[0])] * len(KINDS) + kinds[examples], minlength=len(bins) * len(KINDS)
    ).reshape(-1, len(KINDS))
    agreed = votes.max(axis=1) >= np.maximum(FEWEST_ALIKE, AGREEMENT * votes.sum(axis=1))
    return np.where(agreed, votes.argmax(axis=1), UNDECIDED)[index[len(keys[0]) :]]
