"""Line spread, lines of sight, keystone and MTF from the scans of a knife edge. Angles are arc seconds."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import ndtr

from enmap_nb.calibration.laboratory.fits import fit_many, normalised, robust_solve
from enmap_nb.calibration.laboratory.spectral import Dispersion
from enmap_nb.errors import ProductError
from enmap_nb.formats.instrument.scans import Campaign
from enmap_nb.instrument.facts import COLUMNS, PIXEL
from enmap_nb.instrument.tables import field_position

_REACH = 3.0  # pixels to each side of the edge that are used
_WORST_RESIDUAL = 0.02  # of the step
# Powers of the field position and of the wavelength in the model of the angle across the track.
_ACROSS_TERMS = ((0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (3, 0), (0, 2), (0, 3), (0, 4))
_FEWEST_POSITIONS = 4


@dataclass(frozen=True)
class Sight:
    """One detector's lines of sight.

    across, along : the `fit_edges` of each way, with the model's `residual`; `across` also has that from
        a plane, `linear_residual`
    polynomials : each way's (power of the field position, power of `colour`)
    """

    across: xr.Dataset
    along: xr.Dataset
    polynomials: dict[str, np.ndarray]
    span: tuple[float, float]

    def look(self, way: str, wavelength: np.ndarray) -> np.ndarray:
        """(wavelength, power): the angle as a polynomial in the field position, at each `wavelength` [nm]."""
        return np.polynomial.polynomial.polyval(_colour(wavelength, self.span), self.polynomials[way].T).T

    def keystone(self, wavelength: np.ndarray, field: np.ndarray) -> np.ndarray:
        """(wavelength, field): the angle across the track less its mean over these wavelengths [pixel]."""
        angle = np.polynomial.polynomial.polyval(field, self.look("across", wavelength).T)
        return (angle - angle.mean(axis=0)) / PIXEL

    @property
    def sampling(self) -> float:
        """The mean angle between neighbouring columns."""
        middle = self.look("across", np.array([np.mean(self.span)]))[0]
        return abs(middle[1] + middle[3]) / (COLUMNS / 2)


def characterise(campaign: Campaign, dispersions: Mapping[str, Dispersion], columns: int) -> dict[str, Sight]:
    """The detectors, of so many `columns`, that have scans both across and along the track."""
    edges: dict[str, dict[str, xr.Dataset]] = {}
    for name, dispersion in dispersions.items():
        scans = {way: campaign.of(f"edge_{way}", name) for way in ("across", "along")}
        if not any(scans.values()):
            continue
        if min(map(len, scans.values())) < _FEWEST_POSITIONS:
            source = (scans["across"] + scans["along"])[0].attrs["source"]
            raise ProductError(
                f"{source} is one of too few edges. Scan {_FEWEST_POSITIONS} field positions each way."
            )
        edges[name] = {way: _gathered(found, dispersion, columns) for way, found in scans.items()}
    along = _along_model({name: ways["along"] for name, ways in edges.items()}) if edges else {}
    return {name: _sight(ways["across"], ways["along"], along[name]) for name, ways in edges.items()}


def edge_spread(
    x: np.ndarray, base: np.ndarray, step: np.ndarray, centre: np.ndarray, width: np.ndarray, blur: np.ndarray
) -> np.ndarray:
    """The integral of a top hat of `width` that is blurred by a Gaussian of deviation `blur`."""

    def ramp(distance: np.ndarray) -> np.ndarray:
        z = distance / np.abs(blur)
        return np.abs(blur) * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))

    return base + step * (ramp(x - centre + width / 2) - ramp(x - centre - width / 2)) / width


def fit_edges(scan: xr.Dataset) -> xr.Dataset:
    """(row, column): the `angle` of the line of sight, the top hat's `width`, the `blur` and the `fwhm`
    [pixel], and the `mtf` at Nyquist. NaN where the scan holds no whole edge.

    Assumes a sharp edge at infinity, and a line spread that is a top hat blurred by a Gaussian.

    The pre-flight characterisation and calibration of the EnMAP HyperSpectral Imager (2022), figures 10, 11
    and 18.
    """
    scan = scan.sortby("angle")
    x, signal = (
        scan["angle"].values / PIXEL,
        normalised(scan).values.reshape(scan.sizes["step"], -1).T.astype(float),
    )
    before, after = (
        np.median(signal[:, :5], axis=1, keepdims=True),
        np.median(signal[:, -5:], axis=1, keepdims=True),
    )
    with np.errstate(all="ignore"):
        y = np.nan_to_num((signal - before) / (after - before), posinf=0, neginf=0)
    guess = x[-1] - np.trapezoid(y.clip(0, 1), x, axis=1)
    reach = int(_REACH / np.median(np.diff(x)))
    window = (np.searchsorted(x, guess)[:, None] + np.arange(-reach, reach + 1)).clip(0, x.size - 1)
    near, rise = x[window] - guess[:, None], np.take_along_axis(y, window, axis=1)
    parameters, residual = fit_many(edge_spread, near, rise, np.tile([0, 1, 0, 1, 0.25], (len(y), 1)))
    _, _, centre, width, blur = parameters.T

    # The transform is of the measured line spread, not of the model. Differences blur by their own step.
    gaps, middles = np.diff(near), (near[:, 1:] + near[:, :-1]) / 2
    taper = np.sin(np.pi / 2 * np.clip((_REACH - np.abs(middles)) / 1.5, 0, 1)) ** 2
    mtf = np.abs((np.diff(rise) * taper * np.exp(1j * np.pi * middles) / np.sinc(gaps / 2)).sum(axis=1))
    fine = np.linspace(0, 2, 201)
    profile = ndtr((fine + width[:, None] / 2) / np.abs(blur[:, None])) - ndtr(
        (fine - width[:, None] / 2) / np.abs(blur[:, None])
    )
    fwhm = 2 * np.array([np.interp(-0.5 * row[0], -row, fine) for row in profile])
    layers = {
        "angle": (guess + centre) * PIXEL,
        "width": width,
        "blur": np.abs(blur),
        "fwhm": fwhm,
        "mtf": mtf,
    }
    good = (residual < _WORST_RESIDUAL) & (guess - x[0] > 2) & (x[-1] - guess > 2)
    shape = scan["signal"].shape[1:]
    return xr.Dataset(
        {
            name: (("row", "column"), np.where(good, values, np.nan).reshape(shape))
            for name, values in layers.items()
        },
        {dim: scan[dim] for dim in ("row", "column")},
    )


def _gathered(scans: list[xr.Dataset], dispersion: Dispersion, columns: int) -> xr.Dataset:
    parts = []
    for scan in scans:
        fits = fit_edges(scan)
        fits["wavelength"] = dispersion.wavelength(
            float(scan["pressure"].mean()), fits["row"], fits["column"]
        )
        if not (fits["angle"] + fits["wavelength"]).count():
            raise ProductError(
                f"{scan.attrs['source']} shows no whole edge. Check that its angles are arc seconds."
            )
        parts.append(fits)
    edges = xr.concat(parts, "scan", join="outer").mean("scan")
    return edges.assign_coords(field=("column", field_position(columns)[edges["column"].values]))


def _colour(wavelength: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    return (2 * wavelength - sum(span)) / (span[1] - span[0])


def _along_model(edges: Mapping[str, xr.Dataset]) -> dict[str, np.ndarray]:
    """Parabolas in the field position. The slits are parallel, so only their constants differ."""
    angle = np.concatenate([fits["angle"].median("row") for fits in edges.values()])
    field = np.concatenate([fits["field"] for fits in edges.values()])
    which = np.repeat(np.eye(len(edges)), [fits.sizes["column"] for fits in edges.values()], axis=0)
    *constants, slope, curvature = robust_solve(np.column_stack([which, field, field**2]), angle)
    return {
        name: np.array([[constant], [slope], [curvature], [0]]) for name, constant in zip(edges, constants)
    }


def _sight(across: xr.Dataset, along: xr.Dataset, parabola: np.ndarray) -> Sight:
    span = float(across["wavelength"].min()), float(across["wavelength"].max())
    angle = across["angle"].where(across["wavelength"].notnull()).values
    colour = np.nan_to_num(_colour(across["wavelength"].values, span))
    design = np.stack([across["field"].values ** i * colour**j for i, j in _ACROSS_TERMS], axis=-1)
    for name, terms in (("linear_residual", 3), ("residual", len(_ACROSS_TERMS))):
        solution = robust_solve(design[..., :terms].reshape(-1, terms), angle.ravel())
        across[name] = ("row", "column"), angle - design[..., :terms] @ solution
    polynomial = np.zeros((4, 5))
    polynomial[*np.transpose(_ACROSS_TERMS)] = solution
    along["residual"] = along["angle"] - np.polynomial.polynomial.polyval(along["field"], parabola[:, 0])
    return Sight(across, along, {"across": polynomial, "along": parabola}, span)


def field_separation(sights: Mapping[str, Sight]) -> float:
    """The angle by which SWIR looks ahead of VNIR."""
    return float(sights["SWIR"].polynomials["along"][0, 0] - sights["VNIR"].polynomials["along"][0, 0])
