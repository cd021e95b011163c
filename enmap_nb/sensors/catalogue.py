"""The instruments that enmap-nb knows. `docs/sensors.md` says where each figure comes from."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.polynomial.polynomial import polyval

from enmap_nb.instrument.bands import band_set
from enmap_nb.sensors import responses
from enmap_nb.sensors.description import Sensor, by_wavelength
from enmap_nb.sensors.noise import PhotonNoise, enmap_noise

# Reference radiance [mW m-2 sr-1 nm-1] and the required signal-to-noise ratio, by rising wavelength.
_MSI = (
    (129.1, 128, 128, 108, 74.6, 68.2, 66.7, 103, 52.4, 8.8, 6, 4, 1.7),
    (129, 154, 168, 142, 117, 89, 105, 174, 72, 114, 50, 100, 100),
)
_OLI = (40, 40, 30, 23, 22, 14, 6, 4, 1.7), (130, 130, 100, 80, 90, 90, 50, 100, 100)
_MSI_NAMES = ("B1", "B2", "B3", "B4", "B5", "B6", "B7", "B8", "B8A", "B9", "B10", "B11", "B12")
_OLI_NAMES = ("B1", "B2", "B3", "B8", "B4", "B5", "B9", "B6", "B7")


def _enmap() -> Sensor:
    bands = band_set().sortby("wavelength")
    return Sensor(
        "EnMAP",
        enmap_noise,
        wavelength=bands["wavelength"].values,
        fwhm=bands["fwhm"].values,
        detector=bands["detector"].values,
        separate_spectrometers=True,
        pixel_size=30.0,
        altitude=653e3,
    )


def _spectrometer(
    name: str,
    count: int,
    centres: Sequence[float],
    widths: Sequence[float],
    noise: PhotonNoise,
    **facts: object,
) -> Sensor:
    """Centres and widths [nm] are polynomials in the band's position, which runs from 0 to 1."""
    wavelength, fwhm = (polyval(np.linspace(0, 1, count), terms) for terms in (centres, widths))
    return Sensor(name, noise, wavelength=wavelength, fwhm=fwhm, detector=by_wavelength(wavelength), **facts)  # type: ignore[arg-type]


def _aviris_ng() -> Sensor:
    anchors = (420, 22.7, 320), (550, 44.1, 610), (850, 45.4, 620), (1240, 32.9, 790), (1650, 19.4, 900)
    noise = PhotonNoise((*anchors, (2200, 4.8, 575), (2400, 2.1, 350)))
    widths = 5.573, 1.434, -3.479, 3.494, -0.995
    return _spectrometer("AVIRIS-NG", 425, (376.86, 2123.676), widths, noise, airborne=True)


def _prism() -> Sensor:
    noise = PhotonNoise(((450, 23, 290),))
    return _spectrometer("PRISM", 242, (361.587, 682.139, 1.633), (3.63, -0.264), noise, airborne=True)


def _emit() -> Sensor:
    return _spectrometer(
        "EMIT",
        285,
        (380.916, 2107.545, 53.593, -105.0, 83.033, -27.196),
        (8.411, 0.398),
        PhotonNoise(((600, 140, 500), (2200, 6, 300))),
        pixel_size=60.0,
        altitude=420e3,
        bad_ranges=((1275.0, 1305.0),),  # the seam of its order-sorting filter
    )


def _hyspex() -> Sensor:
    """VNIR-1600 and SWIR-320m-e, with bands as wide as their spacing."""
    cameras = np.linspace(415, 991, 160), np.linspace(967, 2496, 256)
    wavelength = np.concatenate(cameras)
    order = np.argsort(wavelength, kind="stable")
    return Sensor(
        "HySpex",
        PhotonNoise(((600, 300, 200), (991, 130, 60), (1200, 90, 700), (2200, 15, 350))),
        wavelength=wavelength[order],
        fwhm=np.concatenate([np.gradient(centres) for centres in cameras])[order],
        detector=np.repeat(["VNIR", "SWIR"], [len(centres) for centres in cameras])[order],
        separate_spectrometers=True,
        airborne=True,
    )


def _multispectral(name: str, required: tuple[Sequence[float], Sequence[float]], **facts: object) -> Sensor:
    measured = responses.load(name)
    wavelength = responses.centres(measured)
    return Sensor(
        name,
        PhotonNoise(tuple(zip(wavelength.tolist(), *required))),
        wavelength=wavelength,
        fwhm=responses.widths(measured),
        detector=by_wavelength(wavelength),
        responses=(responses.GRID, measured),
        **facts,  # type: ignore[arg-type]
    )


SENSORS: dict[str, Callable[[], Sensor]] = {
    "EnMAP": _enmap,
    "AVIRIS-NG": _aviris_ng,
    "PRISM": _prism,
    "HySpex": _hyspex,
    "EMIT": _emit,
    **{
        name: partial(_multispectral, name, _MSI, pixel_size=20.0, altitude=786e3, band_names=_MSI_NAMES)
        for name in ("S2A", "S2B", "S2C")
    },
    **{
        name: partial(
            _multispectral, name, _OLI, pixel_size=30.0, altitude=705e3, panchromatic=3, band_names=_OLI_NAMES
        )
        for name in ("L8", "L9")
    },
}
