"""Views of a simulated datatake and its truth."""

from collections.abc import Sequence

import holoviews as hv
import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

from enmap_nb.plots.charts import curves
from enmap_nb.simulate.flight import Samples


def attitude_error(true: Samples, measured: Samples) -> hv.Overlay:
    """The measured attitude, interpolated between its samples, less the true one."""
    reported = Rotation.from_matrix(measured.attitude().at(true.times))
    error = (Rotation.from_quat(true.quaternions).inv() * reported).as_rotvec(degrees=True) * 3600
    seconds = true.times - true.times[0]
    lines = {axis: (seconds, angles) for axis, angles in zip(("roll", "pitch", "yaw"), error.T)}
    return curves(lines, "time (s)", "measured less true (″)", "Error of the attitude")


def true_radiance(detectors: Sequence[xr.Dataset]) -> hv.Overlay:
    """The spread of the radiance that the truth keeps."""
    wavelength = np.concatenate([truth["wavelength"].values for truth in detectors])
    order = np.argsort(wavelength)
    # About thirty lines tell the spread, however long the datatake is.
    samples = [truth["radiance"][:, :: 1 + truth.sizes["probe"] // 32].values for truth in detectors]
    percents = (99, 50, 1)
    levels = np.hstack([np.percentile(sample, percents, axis=(1, 2)) for sample in samples])
    lines = {f"{percent} %": (wavelength[order], level[order]) for percent, level in zip(percents, levels)}
    return curves(lines, "wavelength (nm)", "radiance (mW m⁻² sr⁻¹ nm⁻¹)", "Percentiles of the true radiance")
