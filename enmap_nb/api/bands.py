"""A caller's `wavelength`, `fwhm` and `sensor` as checked bands."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.atmosphere import database, responses, solar
from enmap_nb.errors import ParameterError
from enmap_nb.formats.raster import grids
from enmap_nb.records import Finding
from enmap_nb.sensors import Sensor, get_sensor, known_name
from enmap_nb.sensors.description import UNKNOWN

SPAN = (250.0, 3000.0)  # nm


@dataclass(frozen=True)
class Bands:
    """In the caller's order; centres and widths in nm."""

    sensor: Sensor
    wavelength: np.ndarray
    fwhm: np.ndarray
    detector: np.ndarray
    findings: tuple[Finding, ...] = ()

    def solar_irradiance(self) -> np.ndarray:
        """At 1 au [mW m-2 nm-1], under the responses that the atmosphere's table uses."""
        if measured := self.sensor.responses_at(self.wavelength):
            return responses.average(database.load("solar")["irradiance"], responses.tabulated(*measured))
        return solar.band_irradiance(self.wavelength, self.fwhm)


def described(
    wavelength: ArrayLike | None,
    fwhm: ArrayLike | None,
    sensor: str | Sensor | None,
    count: int | None = None,
) -> Bands:
    """The bands, of which there must be `count` if it is given."""
    if wavelength is None:
        if sensor is None:
            raise ParameterError(
                "The bands are not known. Give wavelength and fwhm in nm, or a sensor's name."
            )
        return _nominal(_as_sensor(sensor), fwhm, count)
    given = numbers("wavelength", wavelength).ravel()
    if count is not None and len(given) != count:
        raise ParameterError(
            f"values has {count} bands along its first axis, and wavelength has {len(given)}. "
            "Put the bands first: (band,), (band, point) or (band, line, column)."
        )
    if not given.size or not np.isfinite(given).all():
        raise ParameterError("wavelength has gaps. Give the centre of every band in nm.")
    centres = grids.in_nanometres(given, given)
    if centres.min() < SPAN[0] or centres.max() > SPAN[1]:
        raise ParameterError(
            f"wavelength runs from {centres.min():g} to {centres.max():g} nm, beyond reflected sunlight. "
            "Give the bands' centres in nm or µm."
        )
    if isinstance(sensor, Sensor) or (sensor is not None and known_name(str(sensor))):
        own = _as_sensor(sensor)
    else:
        own = Sensor.from_wavelengths(centres, np.nan, str(sensor or UNKNOWN))
    return _given(own, centres, fwhm)


def numbers(name: str, values: ArrayLike) -> np.ndarray:
    """An argument as floats; masked values become NaN."""
    try:
        return np.ma.filled(np.ma.asarray(values, float), np.nan)
    except (TypeError, ValueError):
        raise ParameterError(f"{name} must be a number or an array of numbers, not {values!r:.60}.") from None


def _as_sensor(sensor: str | Sensor) -> Sensor:
    if not isinstance(sensor, Sensor):
        return get_sensor(str(sensor))
    if sensor.noise_is_known and not (known_name(sensor.name) and get_sensor(sensor.name) is sensor):
        raise ParameterError(
            f"A tile keeps only its sensor's name, so the description of '{sensor.name}' would be lost. "
            "Give a known sensor, or Sensor.from_wavelengths."
        )
    return sensor


def _nominal(sensor: Sensor, fwhm: ArrayLike | None, count: int | None) -> Bands:
    assert sensor.wavelength is not None and sensor.fwhm is not None and sensor.detector is not None
    kept = np.arange(len(sensor.wavelength))
    if sensor.panchromatic is not None and count == len(kept) - 1:
        kept = np.delete(kept, sensor.panchromatic)
    if count not in (None, len(kept)):
        raise ParameterError(
            f"values has {count} bands along its first axis, and {sensor.name} has {len(kept)}. "
            "Put the bands first, and give wavelength as well if they are not all."
        )
    widths = sensor.fwhm[kept] if fwhm is None else _widths(fwhm, len(kept))
    text = (
        f"The wavelengths are {sensor.name}'s nominal ones. They change with its calibration: "
        "give the product's own if you have them."
    )
    drifts = sensor.noise_is_known and sensor.responses is None
    found = (Finding("nominal_wavelengths", "note", text),) if drifts else ()
    return Bands(sensor, sensor.wavelength[kept], widths, sensor.detector[kept], found)


def _given(sensor: Sensor, centres: np.ndarray, fwhm: ArrayLike | None) -> Bands:
    assert sensor.wavelength is not None and sensor.fwhm is not None and sensor.detector is not None
    nearest = np.abs(centres[:, None] - sensor.wavelength).argmin(axis=1)
    astray = np.abs(centres - sensor.wavelength[nearest]) > sensor.fwhm[nearest] / 2
    if sensor.responses is not None and astray.any():
        raise ParameterError(
            f"{sensor.name} has no band at {centres[astray][0]:g} nm. "
            "Check the wavelengths, or leave sensor out."
        )
    detector = grids.guess_detector(centres)
    if sensor.separate_spectrometers and (np.diff(centres) > 0).all():
        detector = _interleaved(sensor, centres, nearest, fwhm)
    if fwhm is not None:
        return Bands(sensor, centres, _widths(fwhm, len(centres)), detector)
    if np.isfinite(sensor.fwhm).all():
        return Bands(sensor, centres, sensor.fwhm[nearest], detector)
    text = "The bands' widths are taken as their spacing. Give fwhm: the gases' bands depend on it."
    return Bands(
        sensor,
        centres,
        grids.widths_from_spacing(centres),
        detector,
        (Finding("fwhm_assumed", "warning", text),),
    )


def _interleaved(
    sensor: Sensor, centres: np.ndarray, nearest: np.ndarray, fwhm: ArrayLike | None
) -> np.ndarray:
    """Where two detectors' bands nearly coincide, the widths tell them apart."""
    assert sensor.wavelength is not None and sensor.fwhm is not None and sensor.detector is not None
    if fwhm is None:
        return sensor.detector[nearest]
    apart = np.abs(centres[:, None] - sensor.wavelength) + 2 * np.abs(
        _widths(fwhm, len(centres))[:, None] - sensor.fwhm
    )
    return sensor.detector[apart.argmin(axis=1)]


def _widths(fwhm: ArrayLike, count: int) -> np.ndarray:
    widths = numbers("fwhm", fwhm).ravel()
    if widths.size not in (1, count) or not (widths > 0).all():
        raise ParameterError(f"fwhm must be one positive width in nm, or one for each of the {count} bands.")
    # No band of reflected sunlight is 0.3 µm wide, and none of an imager 0.3 nm.
    return np.broadcast_to(np.round(widths * 1000, 9) if widths.max() < 0.3 else widths, count).copy()
