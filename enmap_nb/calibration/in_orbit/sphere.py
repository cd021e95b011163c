"""The doped sphere: how far the wavelengths have moved, to second order in band and column."""

import numpy as np
import xarray as xr
from numpy.polynomial import legendre

from enmap_nb.calibration.in_orbit import frames
from enmap_nb.calibration.in_orbit.frames import Result
from enmap_nb.instrument import sources
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.records import Finding

SHIFT_LIMIT = 0.1  # nm; a smaller shift is within the error of the method
WORST_FIT = 0.02  # root mean square of what the fit leaves of the spectra
CONTINUUM_DEGREE = 4
ITERATIONS = 6


def spectral_shift(tile: xr.Dataset, tables: xr.Dataset) -> Result:
    """Fit the sphere's absorption bands, and propose the shifted wavelengths.

    Each column may differ from the reference by a smooth factor, so neither the lamp's brightness and colour
    nor the instrument's degradation matter.

    The shift [nm] is a polynomial of second order in band and column, fitted to the logarithm of the radiance
    by Gauss and Newton's method. Assumes Gaussian responses of the tabulated widths, and a shift smaller than
    the width of a band.

    Storch et al. (2008), The future spaceborne hyperspectral imager EnMAP, section 2.
    """
    measured = frames.mean(frames.radiance(tile, tables, frames.lit_lines(tile)), 1)
    shift, model = np.zeros(measured.shape), np.zeros(measured.shape)
    evidence, findings, metrics = [], [], {}
    proposed = tables["pixel_wavelength"].copy(deep=True)
    for name, bands in detector_slices(tables).items():
        shift[bands], model[bands] = _fit(measured[bands], tables.isel(band=bands))
        misfit = np.sqrt(frames.mean((measured[bands] / model[bands] - 1) ** 2, (0, 1)))
        if not misfit < WORST_FIT:
            text = f"The {name} spectra do not match the doped sphere; its wavelengths were left as they are."
            findings.append(Finding("sphere_misfit", "warning", text, {"detector": name, "misfit": misfit}))
            continue
        metrics[f"{name.lower()}_shift_nm"] = shift[bands].mean()
        evidence.append(
            f"Doped sphere, {name}: wavelengths are {shift[bands].mean():+.3f} nm from the tables "
            f"({shift[bands].min():+.3f} to {shift[bands].max():+.3f}); the fit leaves {100 * misfit:.2f} %."
        )
        if np.abs(shift[bands]).max() > SHIFT_LIMIT:
            proposed.values[bands] += shift[bands].astype(np.float32)
    arrays = {"shift": shift, "measured": measured, "fitted": model}
    data = xr.Dataset({name: frames.by_band(values, tables) for name, values in arrays.items()})
    return Result(tables.assign(pixel_wavelength=proposed), evidence, metrics, data, findings)


def _fit(measured: np.ndarray, tables: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """One detector's shift [nm] and fitted radiance, (band, column), by Gauss and Newton's method."""
    sphere = sources.Shifted(sources.sphere_in_bands(tables), tables)
    labels, centres = tables["wavelength"].values, tables["pixel_wavelength"].values
    row = np.interp(labels, labels[[0, -1]], [-1, 1])
    down, across = np.meshgrid(row, np.linspace(-1, 1, measured.shape[1]), indexing="ij")
    terms = np.stack([down**0, down, across, down**2, down * across, across**2])

    usable = measured > 0
    logarithm = np.log(np.where(usable, measured, 1))
    smooth = legendre.legvander(row, CONTINUUM_DEGREE)
    solver = np.linalg.pinv(usable.T[:, :, None] * smooth)  # (column, term, band)

    def continuum(values: np.ndarray) -> np.ndarray:
        return smooth @ np.einsum("ctb,bc->tc", solver, values)

    shift = np.zeros(measured.shape)
    for _ in range(ITERATIONS):
        reference = sphere.at(centres + shift)
        residual, slope = logarithm - np.log(reference), sphere.at(centres + shift, 1) / reference
        design = np.stack([(slope * term - continuum(slope * term))[usable] for term in terms], axis=1)
        step = np.linalg.lstsq(design, (residual - continuum(residual))[usable])[0]
        shift += np.tensordot(step, terms, 1)
    reference = sphere.at(centres + shift)
    return shift, reference * np.exp(continuum(logarithm - np.log(reference)))
