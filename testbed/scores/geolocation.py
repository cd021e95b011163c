"""Geolocation after adjustment: cases and scores."""

import numpy as np

from enmap_nb.geometry.geolayer import geolayer
from enmap_nb.geometry.rpc import Rpc
from testbed.scenes import dlr_scene, sites

SWIR_ERROR = 0.3, -0.2
PLACES = {
    "a UTM zone's border": (12.0, 47.0),
    "180°": (180.0, -17.0),
    "the equator": (-60.0, 0.0),
    "45° S": (170.0, -45.0),
    "80° N": (20.0, 80.0),
    "80° S at 180°": (-180.0, -80.0),
}


def under_dlr_metadata(data, folder, site, shift=(11.0, -12.0)):
    """A tile with DLR's geometry that truly looks `shift` pixels beside it, and drifts by half a pixel."""
    l1b = dlr_scene.painted(data, folder / "l1b")
    lines, columns = np.arange(1024), np.arange(1000)
    bands, parts = [], []
    for seed, (detector, contents) in enumerate(sites.BANDS.items()):
        own = np.flatnonzero(l1b["detector"].values == detector)
        bands += [own[0]] * len(contents)
        down, across = np.add(shift, seed * np.array(SWIR_ERROR))
        model = Rpc(l1b["rpc"].values[own[0]])
        x, y, _ = geolayer(model, lines * 1.0005 + down, columns + across, site.terrain, site.crs)
        parts.append(site.seen(detector, x, y, seed))
    tile = sites.as_tile(np.concatenate(parts)).assign_attrs(l1b.attrs)
    tile = tile.assign_coords(line=lines, column=columns)
    corners = l1b[[name for name in l1b if name.startswith("corner_")]]
    return tile.assign(corners).assign(rpc=(("band", "rpc_term"), l1b["rpc"].values[bands]))


def holes_at(folder, centre, crs):
    site = sites.invented(folder, centre, size=260)
    tiles = sites.acquire(site, 48, 80, tiles=2, tilt=10.0)
    products = sites.direct(tiles, [site.dem], crs=crs)
    return sites.holes(products), sites.true_rmse(products, site)
