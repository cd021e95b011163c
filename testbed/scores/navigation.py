"""The rigorous model from an L1B's navigation, against the RPCs in the same XML as GDAL evaluates them."""

import numpy as np

from enmap_nb.formats.archives import Member
from enmap_nb.formats.enmap import metadata
from enmap_nb.geometry import earth
from enmap_nb.l1c import models
from testbed.scenes.dlr_scene import as_gdal, gdal_pixels

HEIGHTS = (900.0, 1900.0, 2900.0)  # m; the range of the in-orbit product's RPCs


def from_xml(path):
    """An L1B without pixels, from nothing but its METADATA.XML."""
    tile = metadata.parse(metadata.load(Member(path)), path.name).tile
    return tile.assign_coords({dim: np.arange(tile.attrs[f"scene_{dim}s"]) for dim in ("line", "column")})


def in_orbit(data):
    return from_xml(next((data / "enmap" / "in_orbit").glob("*METADATA.XML")))


def misfit(tile, band, model=None):
    """Along and across the track (2, points) [m], from each pixel to the one that the band's RPCs name."""
    detector, wavelength = str(tile["detector"].values[band]), float(tile["wavelength"][band])
    model = model or models.rigorous(tile, detector, wavelength=wavelength)
    axes = (np.linspace(0, tile.sizes[dim] - 1, count) for dim, count in (("line", 65), ("column", 11)))
    line, column, height = np.reshape(np.meshgrid(*axes, HEIGHTS), (3, -1))
    lon, lat = model.to_ground(line, column, height)
    apart = gdal_pixels(as_gdal(tile["rpc"].values[band]), lon, lat, height) - (line, column)
    here, down, right = earth.to_cartesian(
        *model.to_ground(np.array([0, 1, 0]), np.array([0, 0, 1]), 0.0), 0.0
    )
    return apart * np.linalg.norm([down - here, right - here], axis=1)[:, None]


def rms(vectors):
    return float(np.sqrt((vectors**2).sum(axis=0).mean()))


def ends_and_middle(tile, detector):
    bands = np.flatnonzero(tile["detector"].values == detector)
    return bands[[0, len(bands) // 2, -1]]


def worst_band(tile, detector):
    """RMS [m] of the worst of the detector's first, middle and last band."""
    return max(rms(misfit(tile, band)) for band in ends_and_middle(tile, detector))


def keystone_error(tile):
    """How far the SWIR's first and last band are from where the middle one's misfit would put them [m]."""
    first, middle, last = (misfit(tile, band) for band in ends_and_middle(tile, "SWIR"))
    return max(rms(first - middle), rms(last - middle))


def detector_error(tile):
    """The part of the misfit that VNIR and SWIR do not share [m RMS]."""
    vnir, swir = (misfit(tile, ends_and_middle(tile, detector)[1]) for detector in ("VNIR", "SWIR"))
    return rms(vnir - swir)
