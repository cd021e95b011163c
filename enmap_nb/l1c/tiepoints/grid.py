"""Between tiles on a map and the plain arrays that are matched."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import rioxarray  # noqa: F401  (registers .rio)
import xarray as xr
from affine import Affine
from pyproj import CRS, Geod, Transformer
from scipy import ndimage

from enmap_nb.matching.matches import Matches
from enmap_nb.model import WATER, cube
from enmap_nb.scene import defects

# Masks miss the thin rim of a cloud, and shores move with the water's level.
CLOUD_MARGIN = 3  # pixels
THICK_CIRRUS = 3


def clear_bands(tile: xr.Dataset, bands: Sequence[int]) -> xr.Dataset:
    """The bands at these positions in memory, with NaN on the masks' grid wherever matching would mislead."""
    image = tile.isel(band=np.unique(bands))
    data = cube(image).compute()
    on_mask_grid = (
        (image["detector"] == "VNIR") | ("y" in image.dims) | ("VNIR" not in tile["detector"].values)
    )
    unusable = xr.DataArray(_unusable(tile), dims=data.dims[1:])
    image = image.assign({data.name: data})
    return image.assign({data.name: data.where(~((on_mask_grid & unusable) | _unreliable(image)))})


def _unreliable(image: xr.Dataset) -> xr.Variable:
    """DLR's defective and saturated pixels, which lie where the detector has them, whatever the ground."""
    data = cube(image)
    found = np.zeros(data.shape, bool)
    for detector in np.unique(image["detector"].values) if defects.is_from_dlr(image) else ():
        own = image["detector"].values == detector
        found[own] = defects.unreliable(image, own).values
    return xr.Variable(data.dims, found)


def _unusable(tile: xr.Dataset) -> np.ndarray:
    def flagged(layer: str, code: int) -> np.ndarray:
        return tile[layer].values == code if layer in tile else np.zeros(cube(tile).shape[1:], bool)

    cloud = flagged("cloud", 1) | flagged("cloud_shadow", 1) | flagged("cirrus", THICK_CIRRUS)
    # Specks are bright roofs and dark ravines more often than clouds, and widening them would leave no land.
    bodies = ndimage.maximum_filter(ndimage.minimum_filter(cloud, 3), 3 + 2 * CLOUD_MARGIN)
    return cloud | bodies | flagged("classes", WATER)


def clear_pixels(ortho: xr.Dataset) -> np.ndarray:
    """The cube's values, NaN wherever one band has none. Bands that are largely empty count as zero."""
    values = np.array(cube(ortho).values, dtype=np.float32)
    filled = np.isfinite(values).sum(axis=(1, 2))
    for detector in np.unique(ortho["detector"].values):
        own = ortho["detector"].values == detector
        values[own & (filled < filled[own].max() / 2)] = 0
    values[:, np.isnan(values).any(axis=0)] = np.nan
    return values


@dataclass(frozen=True)
class MatchingGrid:
    """An orthoimage's grid with a margin around it.

    spacing : ground distance between rows, and between columns [m]
    top_azimuth : where the top of the image points, clockwise from true north [degree]
    """

    crs: CRS
    transform: Affine
    shape: tuple[int, int]
    margin: int
    spacing: tuple[float, float]
    top_azimuth: float

    @classmethod
    def of(cls, ortho: xr.Dataset, margin_m: float = 0.0) -> "MatchingGrid":
        crs, transform = CRS.from_user_input(ortho.rio.crs), ortho.rio.transform(recalc=True)
        rows, columns = ortho.sizes["y"], ortho.sizes["x"]
        centre_up_right = transform * (columns / 2 + np.array([0, 0, 1]), rows / 2 + np.array([0, -1, 0]))
        longitude, latitude = Transformer.from_crs(crs, 4326, always_xy=True).transform(*centre_up_right)
        azimuth, _, distance = Geod(ellps="WGS84").inv(
            longitude[[0, 0]], latitude[[0, 0]], longitude[1:], latitude[1:]
        )
        margin = round(margin_m / distance.mean())
        shape = (rows + 2 * margin, columns + 2 * margin)
        origin = transform * Affine.translation(-margin, -margin)
        return cls(crs, origin, shape, margin, (float(distance[0]), float(distance[1])), float(azimuth[0]))

    @property
    def pixel_size(self) -> float:
        return sum(self.spacing) / 2

    def pad(self, values: np.ndarray) -> np.ndarray:
        """Put the margin, as NaN, around the last two axes of a layer of the orthoimage."""
        widths = [(0, 0)] * (values.ndim - 2) + [(self.margin, self.margin)] * 2
        return np.pad(values, widths, constant_values=np.nan)

    def points(self, matches: Matches, method: str) -> xr.Dataset:
        """Matches as a dataset along `point`.

        x, y : map position at which the feature shows          x_ref, y_ref : where the reference has it
        sigma : standard deviation along each axis [m]          correlation : of the two windows [1]
        """
        x, y = self.transform * tuple(matches.moving.T[::-1] + 0.5)
        x_ref, y_ref = self.transform * tuple(matches.reference.T[::-1] + 0.5)
        columns: dict[str, object] = {"x": x, "y": y, "x_ref": x_ref, "y_ref": y_ref}
        columns |= {"sigma": matches.sigma * self.pixel_size, "correlation": matches.correlation}
        attrs = {"crs": self.crs.to_wkt(), "method": method, "reason": ""}
        return xr.Dataset({name: ("point", values) for name, values in columns.items()}, attrs=attrs)

    def no_points(self, method: str, reason: str) -> xr.Dataset:
        return self.points(Matches.none(), method).assign_attrs(reason=reason)
