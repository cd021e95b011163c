"""A simulated campaign of pre-flight characterisation, in air whose pressure changes with the weather."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from enmap_nb.instrument import bands, stray_light
from enmap_nb.instrument.facts import DETECTORS, GAINS, PIXEL
from enmap_nb.instrument.tables import planck
from enmap_nb.simulate.laboratory.instrument import AsBuilt

_FRAMES = 1024  # averaged at each step of the sphere
_EDGE_POSITIONS = 7
# Centre [nm], width [nm] and depth of the water vapour bands along five metres of the room's air.
_ROOM_AIR = ((940, 12, 0.012), (1130, 14, 0.02), (1385, 24, 0.3), (1872, 36, 0.4))


def campaign(tables: xr.Dataset, seed: int = 0) -> Iterator[xr.Dataset]:
    """All scans of both detectors of an instrument that was designed to the `tables`."""
    for name in DETECTORS:
        bench = Bench(AsBuilt(tables, name, seed), seed)
        yield bench.spectral()
        yield from bench.edges()
        for gain in GAINS:
            yield from (bench.linearity(gain), bench.sphere(gain))
        yield from (bench.polariser(), bench.stray_spectral(), bench.stray_spatial())


def room_transmittance(wavelength: np.ndarray) -> np.ndarray:
    return np.exp(
        -sum(
            depth * np.exp(-0.5 * ((wavelength - centre) / width) ** 2) for centre, width, depth in _ROOM_AIR
        )
    )


class Bench:
    """The laboratory's stimuli before one detector. Each method gives scans as `formats.scans` does."""

    def __init__(self, built: AsBuilt, seed: int) -> None:
        self._built = built
        self._random = np.random.default_rng([seed, 9, DETECTORS.index(built.name)])
        self._five = self._positions(5)

    def spectral(self) -> xr.Dataset:
        """A monochromator steps through the range. VNIR has more field positions, to resolve its fringes."""
        built, vnir = self._built, self._built.name == "VNIR"
        # The fringes lie closer together towards the ends of the field.
        crowded = (1 - np.cos(np.linspace(0, np.pi, 5 + built.columns // 28))) / 2 * (built.columns - 1)
        columns = np.unique(np.rint(crowded).astype(int)) if vnir else self._five
        reach = built.dispersed(950.0, columns)
        wavelength = np.arange(reach.min() - 20, reach.max() + 20, 0.7 if vnir else 1.0).round(2)
        progress = np.linspace(0, 1, wavelength.size)
        pressure = 951 + 7 * np.sin(5 * progress) + 3 * progress
        bandwidth = (0.8 if vnir else 1.4) * (1 + 0.5 * (3 * progress % 1))
        flux = (
            planck(wavelength, 3000, 970)
            * room_transmittance(wavelength)
            * (1 + 0.15 * np.sin(wavelength / 17))
        )
        actual = wavelength + self._random.normal(0, 0.02, wavelength.size)

        signal = np.empty((wavelength.size, *reach.shape), np.float32)
        for steps in np.array_split(np.arange(wavelength.size), wavelength.size // 8):
            centre, width = built.response_curve(pressure[steps].mean(), columns)
            near = np.abs(centre[:, 0] - wavelength[steps].mean()) < 60
            # Three lines with the variance of the monochromator's triangular passband.
            lines = actual[steps, None] + bandwidth[steps, None] * np.array([-0.5, 0, 0.5])
            seen = built.response_shape((lines[..., None, None] - centre[near]) / width[near]).mean(axis=1)
            signal[steps] = 0
            signal[np.ix_(steps, near)] = (
                9000 * flux[steps, None, None] * seen * built.pattern[near][:, columns]
            )
        log = {
            "wavelength": wavelength,
            "bandwidth": bandwidth,
            "pressure": pressure.round(1),
            "flux": self._logged(flux),
        }
        return self._scan("spectral", self._noisy(signal), columns, log)

    def edges(self) -> Iterator[xr.Dataset]:
        """A knife edge crosses three neighbouring columns in steps of a tenth of a pixel."""
        built = self._built
        for way in ("across", "along"):
            for middle in self._positions(_EDGE_POSITIONS).clip(1, built.columns - 2):
                columns, pressure = middle + np.arange(-1, 2), round(self._random.normal(950, 4), 1)
                angle = (
                    built.line_of_sight(way, pressure, columns).mean().round()
                    + PIXEL * np.arange(-55, 56) / 10
                )
                flux = 1 + 0.004 * np.sin(np.arange(angle.size) / 20)
                lit = built.edge(way, pressure, columns, angle + self._random.normal(0, 0.02, angle.size))
                lamp = 12_000 * planck(built.dispersed(pressure, columns), 3000, 970) ** 0.5
                signal = self._noisy(flux[:, None, None] * lamp * (0.002 + lit) * built.pattern[:, columns])
                log = {"angle": angle, "pressure": np.full(angle.size, pressure), "flux": self._logged(flux)}
                yield self._scan(f"edge_{way}", signal, columns, log)

    def linearity(self, gain: str) -> xr.Dataset:
        """The sphere at many exposures, from darkness to beyond saturation in every row."""
        level = np.append(0, np.geomspace(0.01, 60, 230))
        return self._under_sphere("linearity", gain, level, self._positions(15), 950.0)

    def sphere(self, gain: str) -> xr.Dataset:
        """The whole detector before the sphere, whose certificate leaves out the room's air."""
        level = np.array([0, 0.15, 0.4, 1.0]) * (1 if gain == "high" else 3)
        scan = self._under_sphere("sphere", gain, level, np.arange(self._built.columns), 946.0)
        wavelength = np.arange(350.0, 2601, 2)
        radiance = xr.DataArray(self._logged(self._sphere_radiance(wavelength)), {"wavelength": wavelength})
        return scan.drop_vars("deviation").assign(
            pressure=("step", np.full(level.size, 946.0)), radiance=radiance
        )

    def polariser(self) -> xr.Dataset:
        """A polariser turns once. It is slightly wedged, which modulates the light once a turn."""
        angle = np.arange(0.0, 361, 20)
        turn = np.radians(angle)[:, None, None]
        axis = self._built.dispersed(950.0, self._five) / 900
        flux = 1 - 0.01 * angle / 360
        swing = self._built.polarisation(self._five) * np.cos(2 * (turn - axis)) + 0.003 * np.sin(turn)
        signal = self._noisy(6000 * flux[:, None, None] * (1 + swing))
        return self._scan("polariser", signal, self._five, {"angle": angle, "flux": self._logged(flux)})

    def stray_spectral(self) -> xr.Dataset:
        """A line on every second row, from long and short exposures joined."""
        built, columns = self._built, self._five[2:3]
        centre, width = built.response_curve(950.0, columns)
        lines = built.response_shape((centre[::2, None] - centre) / width)
        signal = 3e6 * (lines + built.spectral_stray_light() @ lines)
        return self._scan("stray_spectral", self._noisy(signal), columns, {})

    def stray_spatial(self) -> xr.Dataset:
        """A point of white light moves along the slit; a few rows are kept."""
        built, columns = self._built, np.arange(self._built.columns)
        sources = stray_light.node_columns(built.columns)
        point = np.exp(-0.5 * ((columns[:, None] - sources) / 0.6) ** 2)
        spread = point / point.sum(axis=0) + built.spatial_stray_light(columns, sources)
        rows = built.band_rows[10::25]
        return self._scan(
            "stray_spatial",
            self._noisy(3e6 * np.repeat(spread.T[:, None], rows.size, axis=1)),
            columns,
            {},
            rows,
        )

    def _sphere_radiance(self, wavelength: np.ndarray) -> np.ndarray:
        return (60 if self._built.name == "VNIR" else 25) * planck(wavelength, 3000, 970)

    def _under_sphere(
        self, kind: str, gain: str, level: np.ndarray, columns: np.ndarray, pressure: float
    ) -> xr.Dataset:
        built, every = self._built, np.arange(self._built.columns)
        wavelength = built.dispersed(pressure, every)
        signal = (
            self._sphere_radiance(wavelength) * room_transmittance(wavelength) / built.coefficient(wavelength)
        )
        signal += signal @ built.spatial_stray_light(every, every).T
        signal += built.spectral_stray_light() @ signal
        visibility, phase = built.etalon(wavelength, every)
        signal = (signal * built.pattern * (1 + visibility * np.cos(phase)))[:, columns]

        step = built.coefficient(wavelength[:, columns])
        nearest = np.abs(wavelength.mean(axis=1)[:, None] - built.tables["wavelength"].values).argmin(axis=1)
        charge = level[:, None] * signal[:, None]
        noise = (
            bands.noise(
                built.tables[["noise_floor", "noise_shot", "noise_proportional"]].isel(band=nearest),
                charge * step[:, None],
            )
            / step[:, None]
        )
        ratio = built.gain_ratio[:, columns] if gain == "low" else 1.0
        linear, noise = (
            charge.swapaxes(0, 1) / ratio,
            np.hypot(noise.swapaxes(0, 1) / ratio, 2.0 * (gain == "low")),
        )
        deviation = (built.counts(linear + noise, columns) - built.counts(linear - noise, columns)) / 2
        counts = built.counts(linear, columns) + deviation / np.sqrt(_FRAMES) * self._random.standard_normal(
            linear.shape
        )
        scan = self._scan(kind, counts, columns, {"level": self._logged(level)}).assign_attrs(gain=gain)
        return scan.assign(
            deviation=(
                scan["signal"].dims,
                deviation * self._random.normal(1, (2 * _FRAMES) ** -0.5, counts.shape),
            )
        )

    def _positions(self, count: int) -> np.ndarray:
        return np.unique(np.rint(np.linspace(0, self._built.columns - 1, count)).astype(int))

    def _noisy(self, signal: np.ndarray) -> np.ndarray:
        """The mean of a few frames, with their read and shot noise."""
        return signal + np.sqrt(1 + 0.004 * signal) * self._random.standard_normal(signal.shape, np.float32)

    def _logged(self, values: np.ndarray) -> np.ndarray:
        """What a monitor reads."""
        return values * self._random.normal(1, 3e-4, values.shape)

    def _scan(
        self,
        kind: str,
        signal: np.ndarray,
        columns: np.ndarray,
        log: dict[str, np.ndarray],
        rows: np.ndarray | None = None,
    ) -> xr.Dataset:
        scan = xr.Dataset(
            {
                "signal": (("step", "row", "column"), signal),
                **{name: ("step", values) for name, values in log.items()},
            },
            {"row": self._built.rows if rows is None else rows, "column": columns},
            {
                "kind": kind,
                "detector": self._built.name,
                "gain": "high",
                "source": f"the simulated {kind} scan",
            },
        )
        return scan.sortby("row")
