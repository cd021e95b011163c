"""The sensitivity to polarisation, from scans under a turning polariser."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from enmap_nb.calibration.laboratory.fits import normalised
from enmap_nb.errors import ProductError
from enmap_nb.formats.instrument.scans import Campaign
from enmap_nb.instrument.facts import DETECTORS


def characterise(campaign: Campaign) -> Mapping[str, xr.DataArray]:
    """Each detector's (max − min)/(max + min) under a turning polariser, (row, column).

    It is the amplitude at two cycles a turn; what changes once a turn is the polariser's own.

    The result has no unit. Assumes that the light is fully polarised.

    The pre-flight characterisation and calibration of the EnMAP HyperSpectral Imager (2022), figure 29.
    """
    found = {}
    for detector in DETECTORS:
        if scans := campaign.of("polariser", detector):
            found[detector] = xr.concat(map(_sensitivity, scans), "scan", join="outer").mean("scan")
    return found


def _sensitivity(scan: xr.Dataset) -> xr.DataArray:
    turn = np.radians(scan["angle"].values)
    if np.ptp(turn) < 1.5 * np.pi or turn.size < 8:
        raise ProductError(f"{scan.attrs['source']} covers no whole turn. Log 8 or more angles, in degrees.")
    design = np.column_stack(
        [np.ones(turn.size), np.cos(2 * turn), np.sin(2 * turn), np.cos(turn), np.sin(turn)]
    )
    signal = normalised(scan)
    mean, cosine, sine, _, _ = np.tensordot(np.linalg.pinv(design), signal.values, 1)
    return signal[0].copy(data=np.hypot(cosine, sine) / np.where(mean > 0, mean, np.nan))
