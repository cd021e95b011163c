"""Aerosol thickness from single pixels of dense vegetation .

After Kaufman et al. (1997), doi:10.1109/36.628795.
Leaves absorb nearly all violet light, so what is seen there beyond a share of the red and of 2.1 µm is
aerosol. The shares are ours: docs/l2a.md says how they were chosen.
"""

from dataclasses import dataclass, replace

import dask
import numpy as np
import xarray as xr

from enmap_nb.atmosphere.table import BandTable
from enmap_nb.l2a import atmosphere, inversion, layers, runs
from enmap_nb.model import good_band_index, good_bands, grid_dims
from enmap_nb.scene import defects

WAVELENGTHS = (432.0, 670.0, 865.0, 2140.0)  # nm
REACH = (20.0, 20.0, 30.0, 80.0)  # nm to the nearest band
VIOLET, RED, NIR, SWIR = range(4)
# Two rules: over vegetation the four reflectances, so weighted, add up to these values, with these errors
# for a whole scene. The second is weak, but the only witness of dust, which is dark in the violet.
RULES = np.array([[1, -0.4, 0, -0.05], [0, 1, 0, -0.35]], "f4")
EXPECTED, ERRORS = np.array([[0.006], [0.006]], "f4"), np.array([[0.0025], [0.009]], "f4")


@dataclass(frozen=True)
class Sample:
    """Pixels of one tile."""

    rows: np.ndarray
    columns: np.ndarray
    radiance: np.ndarray  # (band, pixel)
    state: dict[str, np.ndarray]
    correction: np.ndarray  # (band, pixel): what terrain and adjacency add to the reflectance

    def __len__(self) -> int:
        return len(self.rows)

    def reflectance(self, table: BandTable, aot550: np.ndarray | float) -> np.ndarray:
        pixels = atmosphere.locate(table, self.state | {"aot550": np.asarray(aot550)})
        return table.reflectance(self.radiance, pixels) + self.correction

    def at_most(self, count: int) -> "Sample":
        return self.where(np.arange(0, len(self), len(self) // count + 1))

    def where(self, keep: np.ndarray) -> "Sample":
        state = {name: values[keep] for name, values in self.state.items()}
        return Sample(
            self.rows[keep], self.columns[keep], self.radiance[:, keep], state, self.correction[:, keep]
        )


def four_bands(tile: xr.Dataset) -> xr.Dataset | None:
    """The tile in the bands of this method, if it has them."""
    chosen = tile.isel(band=[good_band_index(tile, wavelength) for wavelength in WAVELENGTHS])
    near = np.abs(chosen["wavelength"].values - WAVELENGTHS) <= REACH
    return chosen if (near & good_bands(chosen)).all() else None


def usable(tile: xr.Dataset) -> np.ndarray:
    """Clear, well-lit land."""
    land = layers.clear_land(tile) & (tile["snow"].values == 0) & (tile["cirrus"].values < 2)
    return land & (tile["illumination"].values > 0.6) if "illumination" in tile else land


def sample(tile: xr.Dataset, where: np.ndarray, step: int) -> Sample:
    """Every `step`th pixel down and across, where `where` holds and all bands have sound data.

    Of points all are taken, in the order of their radiance, so that no choice among them hangs on their own.
    """
    points = runs.are_points([tile])
    step = 1 if points else step
    some = np.s_[..., step // 2 :: step, step // 2 :: step]
    state = {name: layer.values[some] for name, layer in atmosphere.state_of(tile).items()}
    corrected = "background" in tile or "illumination" in tile
    few, inverted = tile.isel(dict.fromkeys(grid_dims(tile), some[1])), 0
    if "background" in tile:  # its cells are tied to the whole grid
        inverted = inversion.invert(tile)["reflectance"].data[some]
    elif corrected:
        inverted = inversion.invert(few)["reflectance"].data
    unsound = defects.unreliable(few, np.arange(few.sizes["band"])).data
    radiance, full, unsound = dask.compute(few["radiance"].data, inverted, unsound)
    keep = where[some] & ~unsound & np.isfinite(radiance + full).all(axis=0)
    rows, columns = (at * step + step // 2 for at in np.nonzero(keep))
    state = {name: values[keep] for name, values in state.items()}
    plain = Sample(rows, columns, radiance[:, keep], state, np.zeros((len(radiance), len(rows)), "f4"))
    if corrected and len(plain):
        level = plain.reflectance(atmosphere.bands_of(tile), state["aot550"])
        plain = replace(plain, correction=full[:, keep] - level)
    return plain.where(np.lexsort(plain.radiance)) if points else plain


def dense(pixels: Sample, table: BandTable, *, aerosol_known: bool) -> Sample:
    """The pixels that are green, and dark at 2.1 µm. Unknown aerosol may hide much of the green."""
    if not len(pixels):
        return pixels
    _, red, nir, swir = pixels.reflectance(table, pixels.state["aot550"])
    return pixels.where(
        (swir > 0.015)
        & (swir < 0.15)
        & (nir > np.maximum(2.2 * swir, 0.12))
        & (nir > (4 if aerosol_known else 2) * red)
    )


def misfits(reflectance: np.ndarray) -> np.ndarray:
    """By how many sigma the reflectance (band, pixel) breaks each rule (rule, pixel)."""
    return (np.einsum("rb,bp->rp", RULES, reflectance) - EXPECTED) / ERRORS


def thickness(pixels: Sample, table: BandTable) -> tuple[np.ndarray, float]:
    """Each pixel's aerosol thickness by least squares, and the error that the rules leave in a scene's."""
    nodes = np.linspace(0, table.aot550[-1], 9)
    broken = np.array([misfits(pixels.reflectance(table, node)) for node in nodes])
    sensitivity = np.median(broken[0] - broken[2], axis=1) / nodes[2]
    information = max(float(sensitivity @ sensitivity), 1.0)
    excess = np.einsum("r,nrp->np", sensitivity / information, broken)  # about the thickness beyond a node's
    # Pixels beyond either end are extrapolated: cutting them off would bias the median of clear air.
    below = np.minimum(np.cumprod(excess[1:] > 0, axis=0).sum(axis=0), len(nodes) - 2)
    at, after = (np.take_along_axis(excess, index[None], axis=0)[0] for index in (below, below + 1))
    return nodes[below] + at / np.maximum((at - after) / nodes[1], 0.3), information**-0.5
