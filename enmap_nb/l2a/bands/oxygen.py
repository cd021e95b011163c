"""Where the oxygen A band appears in a scene's spectra: the shift of the wavelengths, across the track."""

import numpy as np
import xarray as xr

from enmap_nb.l2a.bands import features
from enmap_nb.l2a.bands.window import OXYGEN
from enmap_nb.l2a.runs import Run


def measure(run: Run) -> xr.DataArray:
    """True minus labelled wavelength [nm] at 760 nm, by `column` (zero-based); NaN where it was not seen.

    A narrow cube, or one on a map without source columns, gives one value. See `features.measure`.
    """
    found = features.measure(run, [OXYGEN]).reindex(feature=[OXYGEN.centre])
    shift, column = (np.asarray(found[name][0]) for name in ("shift", "column"))
    attrs = {"long_name": "spectral shift", "units": "nm"}
    return xr.DataArray(shift, {"column": column}, "column", "spectral_shift", attrs)
