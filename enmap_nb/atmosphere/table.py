"""A scene's atmosphere over aerosol thickness, water vapour and elevation: on the fine grid, and in bands."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.atmosphere import database, lookup, optics, profile, responses
from enmap_nb.atmosphere.axes import Axes
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.directions import DirectionRange
from enmap_nb.atmosphere.lookup import Pixels
from enmap_nb.atmosphere.terms import FineFunctions, RadiativeTerms, from_terms

# A band is opaque when the gases pass less than this share of the light on its way down and up.
OPAQUE = 0.1
_GAP_SHARE = 0.01  # of a band's response
_FAINT_SMILE = 2e-4  # relative
_KEPT_BANDS = 32  # a table of more bands builds its dense grids anew for each call, to bound its memory


@dataclass(frozen=True, eq=False)
class _Solved:
    conditions: Conditions
    directions: DirectionRange
    axes: Axes
    terms: np.ndarray  # (anchor, aot550, vapour, elevation, term, bin or band); see `terms.from_terms`

    @property
    def aot550(self) -> np.ndarray:
        return self.axes.aot550

    @property
    def vapour(self) -> np.ndarray:
        return self.axes.vapour

    @property
    def elevation(self) -> np.ndarray:
        return self.axes.elevation

    def _cos_sun(self, angles: Angles | None) -> np.ndarray:
        zenith = self.directions.centre[0] if angles is None else angles.sun_zenith
        return np.cos(np.radians(np.asarray(zenith, np.float32)))

    def _terms_on(
        self, aot550: ArrayLike, vapour: ArrayLike, elevation: ArrayLike, angles: Angles | None
    ) -> np.ndarray:
        """Terms (6, aot550, vapour, elevation, bin or band) for one sun and view direction."""
        anchors = self.axes.interpolate(
            self.terms[: 1 if angles is None else None], aot550, vapour, elevation
        )
        weights = self.directions.weights(angles).ravel()
        terms = anchors[0] + sum(
            weight * (anchor - anchors[0]) for weight, anchor in zip(weights, anchors[1:])
        )
        return np.moveaxis(terms, 3, 0)


@dataclass(frozen=True, eq=False)
class AtmosphereTable(_Solved):
    """The atmosphere on the fine grid, made by `solve.solve`. Values beyond an axis take its end."""

    def at(
        self, aot550: float, vapour: float, elevation: float, angles: Angles | None = None
    ) -> FineFunctions:
        """One state: vapour [cm], elevation [m]. Without `angles`, at the centre of the scene's."""
        terms = self._terms_on(aot550, vapour, elevation, angles)[:, 0, 0, 0]
        return FineFunctions(terms, float(self._cos_sun(angles)))

    def resample(
        self,
        wavelength: ArrayLike,
        fwhm: ArrayLike,
        smile: ArrayLike | None = None,
        detector: ArrayLike | None = None,
    ) -> "BandTable":
        """The table in Gaussian bands of the given centres and widths [nm].

        smile : (band, column), what each detector column adds to the centres [nm]
        detector : (band), which of the column maps given to `BandTable.locate` belongs to each band
        """
        centres, widths = np.broadcast_arrays(
            np.atleast_1d(wavelength).astype(float), np.asarray(fwhm, float)
        )
        bands = self._in_bands(responses.gaussian(centres, widths), centres, widths)
        if smile is None:
            return bands
        shift = np.nan_to_num(np.asarray(smile, np.float32))
        reach = np.maximum(0.87 * np.abs(shift).max(axis=1), 0.05)  # Chebyshev's nodes
        sides = [
            responses.average(self.terms[0], responses.gaussian(centres + s * reach, widths)) for s in (-1, 1)
        ]
        which = np.zeros(len(centres), int) if detector is None else np.asarray(detector, int)
        return replace(bands, smile=_Smile(shift / reach[:, None], which, np.array(sides)))

    def resample_responses(self, grid: ArrayLike, values: ArrayLike) -> "BandTable":
        """The table in bands of any shape: `values` (band, sample) at the rising wavelengths `grid` [nm]."""
        weights = responses.tabulated(grid, values)
        return self._in_bands(weights, *responses.centre_and_width(weights))

    def _in_bands(self, weights: np.ndarray, wavelength: np.ndarray, fwhm: np.ndarray) -> "BandTable":
        edges = database.bin_edges()
        on_grid = (wavelength - fwhm >= edges[0]) & (wavelength + fwhm <= edges[-1])
        in_gap = weights[:, database.load("gases")["gap"]].sum(axis=1) > _GAP_SHARE
        sunlight = responses.average(database.load("solar")["irradiance"], weights)
        return BandTable(
            self.conditions,
            self.directions,
            self.axes,
            responses.average(self.terms, weights),
            wavelength,
            fwhm,
            solar_irradiance=sunlight / np.float32(self.conditions.sun_distance**2),
            modelled=on_grid & ~in_gap,
        )


@dataclass(frozen=True, eq=False)
class _Smile:
    shift: np.ndarray  # (band, column), in units of the distance to the sides
    detector: np.ndarray  # (band)
    sides: np.ndarray  # the centre anchor's terms for bands shifted down and up

    def __getitem__(self, bands: Any) -> "_Smile":
        return _Smile(self.shift[bands], self.detector[bands], self.sides[..., bands])


@dataclass(frozen=True, eq=False)
class BandTable(_Solved):
    """The atmosphere in a sensor's bands. Indexing by a slice or an array selects bands."""

    wavelength: np.ndarray  # nm
    fwhm: np.ndarray  # nm
    solar_irradiance: np.ndarray  # mW m-2 nm-1, at the scene's distance from the sun
    modelled: np.ndarray  # false beyond the fine grid and in the line list's gap
    smile: _Smile | None = None

    def __len__(self) -> int:
        return len(self.wavelength)

    def __getitem__(self, bands: Any) -> "BandTable":
        bands = np.atleast_1d(np.arange(len(self))[bands])
        by_band = ("terms", "wavelength", "fwhm", "solar_irradiance", "modelled")
        chosen = {name: getattr(self, name).take(bands, axis=-1) for name in by_band}
        return replace(self, smile=self.smile[bands] if self.smile else None, **chosen)

    def at(
        self, aot550: float, vapour: float, elevation: float, angles: Angles | None = None
    ) -> RadiativeTerms:
        """The functions (band) for one vapour [cm] and elevation [m]. Without `angles`, at their centre."""
        return RadiativeTerms(
            *(values[0, 0, 0] for values in self.on_grid(aot550, vapour, elevation, angles))
        )

    def on_grid(
        self, aot550: ArrayLike, vapour: ArrayLike, elevation: ArrayLike, angles: Angles | None = None
    ) -> RadiativeTerms:
        """The functions (aot550, vapour, elevation, band) on any nodes, for one sun and view direction."""
        return from_terms(self._terms_on(aot550, vapour, elevation, angles), float(self._cos_sun(angles)))

    def gas_transmittance(self, aot550: float, vapour: float, elevation: float) -> np.ndarray:
        """The share (band) of the direct beam that the gases pass on its way down and up."""
        aot550, _, elevation = (
            np.clip(v, nodes[0], nodes[-1]) for v, nodes in zip((aot550, 0, elevation), self.axes)
        )
        functions, geometry = self.at(aot550, vapour, elevation), self.directions.anchors()[0]
        return self.passed_by_gases(functions, aot550, elevation, geometry.cos_sun, geometry.cos_view)

    def passed_by_gases(
        self,
        functions: RadiativeTerms,
        aot550: float | np.ndarray,
        elevation: float | np.ndarray,
        cos_sun: float | np.ndarray,
        cos_view: float | np.ndarray,
    ) -> np.ndarray:
        """As `gas_transmittance`, from the functions (band, ...) of pixels in these states."""
        by_band = (-1,) + (1,) * (functions.direct_flux.ndim - 1)
        ground = profile.pressure(elevation, self.conditions.sea_level_pressure)
        sensor = optics.end_pressures(self.conditions, 0)[1]
        air = optics.rayleigh_depth(self.wavelength.reshape(by_band), ground)
        aerosol = aot550 * optics.aerosol_depth(self.conditions, self.wavelength).reshape(by_band)
        seen = air * (1 - sensor / ground) + aerosol * (1 - (sensor / ground) ** optics.AEROSOL_POWER)
        without_gas = np.exp(-(air + aerosol) / cos_sun - seen / cos_view)
        beam = self.solar_irradiance.reshape(by_band) * cos_sun
        return np.minimum(functions.direct_flux * functions.direct_transmittance / beam / without_gas, 1)

    def valid(self, aot550: float, vapour: float, elevation: float) -> np.ndarray:
        """False for each band that is opaque, lies in the line list's gap or reaches beyond the fine grid."""
        # Aerosol hardly changes what the gases pass, and the beam is best known where there is least of it.
        return self.modelled & (
            self.gas_transmittance(min(aot550, self.aot550[0]), vapour, elevation) >= OPAQUE
        )

    def locate(
        self,
        aot550: ArrayLike,
        vapour: ArrayLike,
        elevation: ArrayLike,
        angles: Angles | None = None,
        column: ArrayLike | None = None,
    ) -> Pixels:
        """Place pixels in the table, once for all bands and resamplings of one solve. NaN gives NaN results.

        The arguments broadcast. `column` (detector, ...) holds zero-based detector columns, for smile.
        """
        weights = np.moveaxis(self.directions.weights(angles), -1, 0)
        layers = [*self.axes.dense().indices(aot550, vapour, elevation), self._cos_sun(angles), *weights]
        maps = [] if column is None else [np.asarray(columns) for columns in column]  # type: ignore[union-attr]
        shape = np.broadcast_shapes(*map(np.shape, [*layers, *maps, *(angles or ())]))
        places = np.empty((*shape, len(layers)), np.float32)
        for index, layer in enumerate(layers):
            places[..., index] = layer
        if column is None:
            return Pixels(places, None)
        rounded = [np.clip(np.rint(np.nan_to_num(columns)), 0, 32_000).astype(np.int16) for columns in maps]
        return Pixels(places, np.stack([np.broadcast_to(columns, shape) for columns in rounded], axis=-1))

    def evaluate(self, pixels: Pixels) -> RadiativeTerms:
        """The functions (band, ...) at each pixel."""
        return RadiativeTerms(*self._apply(lookup.FUNCTIONS, pixels, None))

    def reflectance(self, radiance: ArrayLike, pixels: Pixels) -> np.ndarray:
        """Reflectance [1] of flat, uniform ground from `radiance` (band, ...) [mW m-2 sr-1 nm-1]."""
        return self._apply(lookup.REFLECTANCE, pixels, radiance)[0]

    def radiance(self, reflectance: ArrayLike, pixels: Pixels) -> np.ndarray:
        """Radiance [mW m-2 sr-1 nm-1] over flat, uniform ground of `reflectance` (band, ...)."""
        return self._apply(lookup.RADIANCE, pixels, reflectance)[0]

    def lookups(self, pixels: Pixels) -> Iterator[tuple[slice, lookup.Lookup]]:
        """Each four bands, and what `lookup.apply` needs to find them at the pixels, counted row by row."""
        places = np.ascontiguousarray(pixels.places).reshape(-1, pixels.places.shape[-1])
        if places.shape[1] != 3 + len(self.terms):
            raise ValueError("these pixels were located in the table of another solve")
        columns, shift, detector = np.empty((0, 0), np.int16), np.empty((0, 1), np.float32), np.empty(0, int)
        if self.smile and pixels.columns is not None:
            if self.smile.detector.max() >= pixels.columns.shape[-1]:
                raise ValueError("smile needs a map of columns for each detector")
            columns = np.ascontiguousarray(pixels.columns).reshape(-1, pixels.columns.shape[-1])
            shift, detector = np.ascontiguousarray(self.smile.shift, np.float32), self.smile.detector
        for first in range(0, len(self), lookup.BANDS):
            block = slice(first, first + lookup.BANDS)
            dense = self._kept[first] if len(self) <= _KEPT_BANDS else self._dense(first)
            yield block, lookup.Lookup(dense, places, columns, shift[block], detector[block])

    def _apply(self, task: int, pixels: Pixels, given: ArrayLike | None) -> np.ndarray:
        shape = (len(self), *pixels.shape)
        known = np.empty((0, 0), np.float32)
        if given is not None:
            values = np.asarray(given, np.float32)
            known = values if values.shape == shape else np.broadcast_to(values, shape)
            known = np.require(known, requirements=["C", "W"]).reshape(len(self), -1)
        out = np.empty((6 if given is None else 1, len(self), math.prod(pixels.shape)), np.float32)
        for block, found in self.lookups(pixels):
            lookup.apply(task, *found, known, out, block.start)
        return out.reshape(len(out), *shape)

    @cached_property
    def _kept(self) -> dict[int, np.ndarray]:
        return {first: self._dense(first) for first in range(0, len(self), lookup.BANDS)}

    def _dense(self, first: int) -> np.ndarray:
        """Four bands on the dense grid, laid out as `lookup` reads them."""
        bands = np.minimum(first + np.arange(lookup.BANDS), len(self) - 1)
        terms = self.terms[..., bands]
        if self.smile:
            terms = np.concatenate([terms, self.smile.sides[..., bands]])
        functions = np.stack(from_terms(np.moveaxis(terms, 4, 0)), axis=4)
        layers = self.axes.interpolate(np.ascontiguousarray(functions), *self.axes.dense())
        layers[1:] -= layers[0]
        if self.smile:
            layers[-2:] = (layers[-1] - layers[-2]) / 2, (layers[-1] + layers[-2]) / 2
            # Away from absorption lines, smile has little or no effect, and each layer costs time.
            for power in (-1, -2):
                faint = np.abs(layers[power]) < _FAINT_SMILE * layers[0]
                layers[power][..., faint.all(axis=(0, 1, 2, 3))] = 0
            for _ in range(2):
                layers = layers if layers[-1].any() else layers[:-1]
        return lookup.packed(layers)
