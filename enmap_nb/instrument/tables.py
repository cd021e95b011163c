"""The calibration tables as a dataset, and their nominal values.

DLR publishes no tables. The nominal ones have the real bands and noise, and the published size and shape of
smile, keystone, fringes and lines of sight. The other sizes are assumptions; `docs/instrument.md` lists them.
"""

import numpy as np
import xarray as xr

from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.instrument import facts
from enmap_nb.instrument.bands import band_set, detector_slices
from enmap_nb.instrument.stray_light import node_columns
from enmap_nb.model import RADIANCE_UNITS

PIXEL = ("band", "column")
# Each table with its dimensions, unit and meaning. A signal is in linear counts at high gain.
LAYOUT = {
    "pixel_wavelength": (PIXEL, "nm", "centre of the spectral response"),
    "pixel_fwhm": (PIXEL, "nm", "width of the spectral response"),
    "coefficient": (("band",), RADIANCE_UNITS, "radiance of one count of signal"),
    "non_uniformity": (PIXEL, "1", "response relative to the band"),
    "odd_even": (("band",), "1", "extra response of even columns, which odd columns lack"),
    "gain_ratio": (PIXEL, "1", "high gain over low gain"),
    "nonlinearity": (PIXEL, "1", "k in: linear count = count (1 + k count / 16383)"),
    "saturation": (("band",), "count", "count from which a sample is saturated"),
    "offset": (PIXEL, "count", "electronic offset at 25 degC"),
    "offset_per_kelvin": (("band",), "count K-1", "change of the offset with the electronics' temperature"),
    "dark_reference": (("gain", *PIXEL), "count", "dark signal, without the offset"),
    "shutter_emission": (("band",), "count", "signal that the closed shutter adds to dark frames"),
    "defects": (PIXEL, "1", "0 good, 1 cold, 2 hot, 3 stuck, 4 flickering"),
    "spectral_stray_light": (("band", "source_band"), "1", "share of the source band's signal"),
    "spatial_stray_light": (("camera", "node", "source_node"), "1", "share of a source column's signal"),
    "noise_floor": (("band",), RADIANCE_UNITS, "noise without light"),
    "noise_shot": (("band",), RADIANCE_UNITS, "noise that grows with the root of radiance, at radiance 1"),
    "noise_proportional": (("band",), "1", "noise in proportion to radiance"),
    "look_along": (("band", "look_power"), "degree", "angle ahead: polynomial in the field position"),
    "look_across": (("band", "look_power"), "degree", "angle to the right: polynomial in the field position"),
    "blur_along": (("band",), "pixel", "Gaussian sigma of the line spread along the track"),
    "blur_across": (("band",), "pixel", "Gaussian sigma of the line spread across the track"),
    "mounting": (("axis",), "degree", "boresight at 21 degC"),
    "mounting_per_kelvin": (("axis",), "degree K-1", "change of the boresight with the optics' temperature"),
    "lamp_reference": (("band",), RADIANCE_UNITS, "radiance of the internal lamps"),
}
LAUNCH = "2022-04-01T00:00:00"
GAIN_RATIO = 3.0
MIN_COLUMNS = 8
ARCSECOND = 1 / 3600


def field_position(columns: int) -> np.ndarray:
    """Where the central `columns` columns lie in the field, which runs from -1 to 1."""
    return (np.arange(columns) - (columns - 1) / 2) / (facts.COLUMNS / 2)


def response(tables: xr.Dataset) -> np.ndarray:
    """Each (band, column)'s response relative to its band: non-uniformity and odd-even together."""
    return tables["non_uniformity"].values * odd_even_response(tables)


def odd_even_response(tables: xr.Dataset) -> np.ndarray:
    """The (band, column) response of the two read-out chains, which serve alternate columns."""
    sign = np.where(np.arange(tables.sizes["column"]) % 2, -1, 1)
    return (1 + tables["odd_even"].values[:, None] * sign).astype(np.float32)


def emission_by_gain(tables: xr.Dataset) -> np.ndarray:
    """The counts (gain, band, column) that the closed shutter adds to a dark frame."""
    ratio = tables["gain_ratio"].values
    return tables["shutter_emission"].values[:, None] / np.stack([np.ones_like(ratio), ratio])


def fixed_low_gain(bands: xr.Dataset) -> np.ndarray:
    """The bands that always have low gain over the Earth. VNIR chooses for each sample."""
    return (bands["detector"].values == "SWIR") & (bands["wavelength"].values < facts.SWIR_HIGH_GAIN_ABOVE)


def planck(wavelength: np.ndarray, temperature: float, reference: float) -> np.ndarray:
    """A black body's spectrum at `temperature` [K], relative to its value at `reference` [nm]."""
    second_constant = 1.438777e7 / temperature
    shape = np.expm1(second_constant / reference) / np.expm1(second_constant / wavelength)
    return (reference / wavelength) ** 5 * shape


def nominal(columns: int = facts.COLUMNS) -> xr.Dataset:
    """The tables of the instrument as designed, for its central `columns` columns."""
    if not MIN_COLUMNS <= columns <= facts.COLUMNS:
        raise ParameterError(f"The instrument has {MIN_COLUMNS} to {facts.COLUMNS} columns, not {columns}.")
    bands = band_set()
    values = {
        **{str(name): term.values for name, term in bands.data_vars.items()},
        **_spectral(bands, columns),
        **_radiometric(bands, columns),
        **_stray_light(bands, columns),
        **_geometric(bands),
    }
    variables = {
        name: (dims, _compact(values[name], dims), {"units": units, "long_name": meaning})
        for name, (dims, units, meaning) in LAYOUT.items()
    }
    labels = {"gain": list(facts.GAINS), "camera": list(facts.DETECTORS), "axis": ["roll", "pitch", "yaw"]}
    attrs = {"table_version": 1, "valid_from": LAUNCH, "comment": "Nominal tables of enmap-nb"}
    return xr.Dataset(variables, coords=bands.coords, attrs=attrs).assign_coords(labels)


def for_bands(tables: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    """The tables of the bands that `data` has. Labels must agree within 1 nm, and the columns exactly."""
    origin = tables.attrs.get("source", "The nominal tables")
    remedy = "Set l1b.calibration to the tables of the instrument that took these data."
    if tables.sizes["column"] != data.sizes["column"]:
        raise ProductError(
            f"{origin}: {tables.sizes['column']} columns, but the data have {data.sizes['column']}. {remedy}"
        )
    distance = np.abs(data["wavelength"].values[:, None] - tables["wavelength"].values)
    distance[data["detector"].values[:, None] != tables["detector"].values] = np.inf
    if (unknown := data["wavelength"].values[distance.min(axis=1) > 1]).size:
        raise ProductError(f"{origin}: no table for the band at {unknown[0]:g} nm. {remedy}")
    nearest = distance.argmin(axis=1)
    return tables.isel(band=nearest, source_band=nearest).assign_coords(band=data["band"].values)


def nominal_for(data: xr.Dataset) -> xr.Dataset:
    """The nominal tables for the bands and columns of `data`."""
    return for_bands(nominal(data.sizes["column"]), data)


def _compact(values: np.ndarray, dims: tuple[str, ...]) -> np.ndarray:
    return values.astype(np.float32) if "column" in dims and values.dtype.kind == "f" else values


def _rounded(values: np.ndarray, bits: int) -> np.ndarray:
    """Few binary places, so that the file of the tables compresses well."""
    return np.round(values * 2**bits) / 2**bits


def _etalon(bands: xr.Dataset, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Visibility and phase of the VNIR fringes: 0.08 at 900 nm, none below 600 nm, a period of two bands."""
    wavelength = bands["wavelength"].values[:, None]
    visibility = 0.08 * np.clip((wavelength - 600) / 300, 0, 1.1) ** 2
    visibility[bands["detector"].values == "SWIR"] = 0
    optical_path = 50_000 * (1 + 0.04 * field_position(columns) ** 4)  # nm; thicker towards the edges
    return visibility, 2 * np.pi * optical_path / wavelength


def _spectral(bands: xr.Dataset, columns: int) -> dict[str, np.ndarray]:
    """Smile is linear in VNIR, and turns from linear to parabolic with wavelength in SWIR."""
    wavelength, fwhm = bands["wavelength"].values[:, None], bands["fwhm"].values[:, None]
    field = field_position(columns)
    parabolic = np.clip((wavelength - 900) / 1550, 0, 1) * (bands["detector"].values[:, None] == "SWIR")
    smile = 0.04 * fwhm * ((1 - parabolic) * -field + parabolic * 2 * (field**2 - 1 / 3))
    visibility, phase = _etalon(bands, columns)
    return {
        "pixel_wavelength": _rounded(wavelength + smile - 2 * visibility * np.sin(phase), 9),
        "pixel_fwhm": _rounded(fwhm * (1 - 0.2 * visibility * np.cos(phase)), 9),
    }


def _radiometric(bands: xr.Dataset, columns: int) -> dict[str, np.ndarray]:
    wavelength = bands["wavelength"].values
    swir = bands["detector"].values == "SWIR"
    # Unlike a Generator, a RandomState promises the same numbers in every release of NumPy.
    random = np.random.RandomState(2022)
    first = (facts.COLUMNS - columns) // 2

    def scatter() -> np.ndarray:
        return random.standard_normal((wavelength.size, facts.COLUMNS))[:, first : first + columns]

    # The top of the range is a white surface under the sun at the zenith.
    brightest = 640 * planck(wavelength, 5800, 500)
    has_low_gain = ~swir | fixed_low_gain(bands)
    visibility, phase = _etalon(bands, columns)
    vignetting = 1 - 0.02 * (field_position(columns) ** 2 - 1 / 3)
    pattern = (1 + visibility * np.cos(phase)) * vignetting * (1 + 0.012 * scatter())
    thermal = np.where(swir, planck(wavelength, 294, 2450), 0)
    dark_current = (60 + 300 * thermal[:, None]) * (1 + 0.08 * scatter())
    defective = scatter() > np.where(swir, 3.0, 3.5)[:, None]  # 0.13 % and 0.02 % of the pixels
    kind = 1 + np.digitize(scatter(), [-0.67, 0, 0.67])
    return {
        "coefficient": brightest / (14_000 * np.where(has_low_gain, GAIN_RATIO, 1)),
        "non_uniformity": _rounded(pattern, 13),
        "odd_even": np.where(swir, 0.006, 0.003) * (1 + 0.3 * np.sin(wavelength / 90)),
        "gain_ratio": _rounded(GAIN_RATIO * (1 + 0.005 * scatter()), 9),
        "nonlinearity": _rounded(0.015 + 0.001 * scatter(), 12),
        "saturation": np.full(wavelength.size, 16_300.0),
        "offset": np.round(swir[:, None] * (900 + 20 * scatter())),
        "offset_per_kelvin": swir * 12.0,
        "dark_reference": np.round(300 + np.stack([dark_current, dark_current / GAIN_RATIO])),
        "shutter_emission": 25 * thermal,
        "defects": (defective * kind).astype(np.uint8),
        "lamp_reference": 110 * planck(wavelength, 3000, 970)
        + 60 * np.exp(-(((wavelength - 450) / 60) ** 2)),
    }


def _stray_light(bands: xr.Dataset, columns: int) -> dict[str, np.ndarray]:
    """About 1 % in each direction: wide wings, and across the field a weak mirror ghost."""
    size = bands.sizes["band"]
    spectral = np.zeros((size, size))
    for rows in detector_slices(bands).values():
        row = np.arange(rows.stop - rows.start)
        distance = np.abs(row[:, None] - row)
        spectral[rows, rows] = (distance > 0) * (2e-5 + 6e-4 / (1 + (distance / 4) ** 2))
    node = node_columns(columns) - (columns - 1) / 2
    wings = 6e-5 / (1 + ((node[:, None] - node) / 50) ** 2)
    ghost = 1e-5 * np.exp(-(((node[:, None] + node) / 60) ** 2))
    return {
        "spectral_stray_light": spectral,
        "spatial_stray_light": np.stack([wings + ghost, 1.3 * wings + ghost]),
    }


def _geometric(bands: xr.Dataset) -> dict[str, np.ndarray]:
    wavelength = bands["wavelength"].values
    swir = bands["detector"].values == "SWIR"
    row = np.concatenate([np.linspace(-0.5, 0.5, s.stop - s.start) for s in detector_slices(bands).values()])
    # Keystone from peak to valley stays under the published 0.13 pixel in VNIR and 0.25 in SWIR.
    keystone = np.where(swir, 0.2, 0.1) * row * facts.PIXEL_ANGLE
    # Columns count to the left of the flight, so that a descending pass shows west on the left.
    half_field = -facts.PIXEL_ANGLE * facts.COLUMNS / 2
    zero = np.zeros_like(row)
    ahead = np.where(swir, 0.5, -0.5) * facts.FIELD_SEPARATION
    barrel = zero + 12 * ARCSECOND
    return {
        "look_across": np.stack([keystone, half_field + 0.15 * keystone, zero, zero], axis=1),
        "look_along": np.stack([ahead, zero, barrel, zero], axis=1),
        "blur_along": np.interp(wavelength, [420, 2450], [0.16, 0.12]),
        "blur_across": np.where(swir, 0.28 + 0.03 * row, 0.31 + 0.08 * row),
        "mounting": np.array([40.0, -25.0, 60.0]) * ARCSECOND,
        "mounting_per_kelvin": np.array([4.0, -3.0, 1.0]) * ARCSECOND,
    }
