"""Stray light from line and point sources (Zong et al. 2006)."""

import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats.instrument.scans import Campaign
from enmap_nb.instrument import stray_light
from enmap_nb.instrument.facts import DETECTORS

_IN_BAND = 3  # pixels to each side of a source that count as its own image


def characterise(campaign: Campaign, columns: int) -> dict[str, xr.Dataset]:
    """For each detector with such scans, the shares `spectral` (row, source_row) and `spatial` (node,
    source_node), as `instrument.stray_light` takes them.

    The shares have no unit. Assumes that the source itself is pure, and that stray light changes smoothly
    between the positions at which it was measured.

    Zong et al. (2006), Applied Optics 45(6), doi:10.1364/AO.45.001111.
    """
    found = {}
    for detector in DETECTORS:
        matrices = xr.Dataset()
        for scan in campaign.of("stray_spectral", detector)[:1]:
            matrices["spectral"] = _spectral(scan)
        for scan in campaign.of("stray_spatial", detector)[:1]:
            matrices["spatial"] = ("node", "source_node"), _spatial(scan, columns)
        if matrices:
            found[detector] = matrices
    return found


def _shares(profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each step's source lies, and the share (step, pixel) of its light that strays to each pixel.

    Under the source's own image, stray light is taken to be what it is at the image's edges.
    """
    pixel = np.arange(profiles.shape[1])
    peaks = np.nan_to_num(profiles).argmax(axis=1)
    shares = np.empty(profiles.shape)
    for step, (profile, peak) in enumerate(zip(profiles, peaks)):
        outside = (np.abs(pixel - peak) > _IN_BAND) & np.isfinite(profile)
        stray = np.interp(pixel, pixel[outside], profile[outside])
        shares[step] = stray / np.nansum(profile - stray)
    order = np.argsort(peaks)
    return peaks[order], shares[order]


def _spectral(scan: xr.Dataset) -> xr.DataArray:
    """Each row takes the profile of the nearest line, moved onto it."""
    rows = scan["row"].values
    if rows.size <= 4 * _IN_BAND or (np.diff(rows) != 1).any():
        raise ProductError(f"{scan.attrs['source']} leaves out rows. Record stray light on all of them.")
    sources, shares = _shares(scan["signal"].mean("column").values)
    index = np.arange(rows.size)
    nearest = np.abs(index[:, None] - sources).argmin(axis=1)
    matrix = np.array(
        [np.interp(index - row + sources[line], index, shares[line]) for row, line in enumerate(nearest)]
    ).T
    np.fill_diagonal(matrix, 0)
    return xr.DataArray(matrix, {"row": rows, "source_row": rows})


def _spatial(scan: xr.Dataset, columns: int) -> np.ndarray:
    if scan.sizes["column"] != columns:
        raise ProductError(f"{scan.attrs['source']} leaves out columns. Record stray light on all {columns}.")
    sources, shares = _shares(scan["signal"].mean("row").values)
    nodes = stray_light.node_columns(columns)
    on_nodes = np.linalg.lstsq(stray_light.node_weights(columns, nodes.size), shares.T)[0]
    return np.array([np.interp(nodes, sources, row) for row in on_nodes])


def remove(signal: xr.DataArray, matrices: xr.Dataset) -> xr.DataArray:
    """A whole frame (row, column) without the stray light that `matrices` describe."""
    frame = signal.values[:, None].astype(np.float32)
    if "spectral" in matrices:
        matrix = matrices["spectral"].reindex(
            row=signal["row"], source_row=signal["row"].values, fill_value=0
        )
        frame -= stray_light.spectral(frame, stray_light.spectral_factor(matrix.values, inverse=True))
    if "spatial" in matrices:
        frame -= stray_light.spatial(
            frame, *stray_light.spatial_factors(matrices["spatial"].values, frame.shape[-1], inverse=True)
        )
    return signal.copy(data=frame[:, 0])
