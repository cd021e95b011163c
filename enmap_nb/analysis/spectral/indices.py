"""Spectral indices, by name or by formula."""

import difflib
import re
from collections.abc import Mapping
from functools import cache, partial

import numpy as np
import xarray as xr

from enmap_nb import records
from enmap_nb.analysis import band_sets, layers, uncertainty
from enmap_nb.analysis.inputs import Tiles
from enmap_nb.analysis.spectral import linear, resampling
from enmap_nb.analysis.spectral.formulas import Formula, wavelength_of
from enmap_nb.analysis.spectral.resampling import GRID, MIN_COVER, Responses
from enmap_nb.errors import ParameterError
from enmap_nb.sensors import get_sensor, sensor_of

_RED_EDGE = (
    "red-edge position",
    "700 + 40 * ((R670 + R780) / 2 - R700) / (R740 - R700)",
)  # Guyot and Baret 1988
# What the catalogue, which is made for broad bands, lacks.
OWN = {
    "REP": _RED_EDGE,
    "REIP": _RED_EDGE,
    "NDRE": ("normalised difference red edge", "(R790 - R720) / (R790 + R720)"),  # Barnes et al. 2000
    "PRI": ("photochemical reflectance index", "(R531 - R570) / (R531 + R570)"),  # Gamon et al. 1997
    "WBI": ("water band index", "R900 / R970"),  # Peñuelas et al. 1997
    "CAI": ("cellulose absorption index", "0.5 * (R2000 + R2200) - R2100"),  # Nagler et al. 2000
    "kNDVI": ("kernel NDVI", "tanh(((N - R) / (N + R)) ** 2)"),  # Camps-Valls et al. 2021
}
_IN_NANOMETRES = ("REP", "REIP", "S2REP")
# The catalogue has one default for L, which is EVI's. Huete (1988) gives SAVI 0.5.
_SOIL_ADJUSTED = re.compile(r"SAVI|SARVI|MNLI|IBI|SNDTI")
# The catalogue's symbols, as Sentinel-2A's bands.
BROAD = {
    "A": "B1", "B": "B2", "G": "B3", "R": "B4", "RE1": "B5", "RE2": "B6", "RE3": "B7",
    "N": "B8", "N2": "B8A", "WV": "B9", "S1": "B11", "S2": "B12",
}  # fmt: skip
_WIDEST_NARROW_BAND = 30.0  # nm


def index(tile: Tiles, formula: str, *, name: str | None = None, **constants: float) -> xr.Dataset:
    """A spectral index with its uncertainty and the tile's flags. Lazy; only its own bands are read.

    formula : a name from the Awesome Spectral Indices (Montero et al. 2023, doi:10.1038/s41597-023-02096-0)
        such as "NDVI", or one of REP, NDRE, PRI, WBI and CAI; or a formula such as "(R800 - R670) / R670"
    name : of the result's variable; by default the index's name, or `index` for a formula
    constants : values for the formula's other symbols, such as `L=0.25`

    `R705` is the reflectance at 705 nm, linear between two bands. The catalogue's symbols (B, G, R, RE1, N,
    S1, ...) are Sentinel-2A's bands; a multispectral tile gives its own. Flagged pixels are not masked.
    """
    source = linear.spectra(tile, "index")
    known, long_name, text = _looked_up(formula)
    parsed = Formula(text)
    values = _constants(known, parsed, constants)
    symbols = [symbol for symbol in parsed.symbols if symbol not in values]
    if not symbols:
        raise ParameterError(f"{formula!r} uses no band. Name one, such as R705 or N.")
    weights, cover = map(np.array, zip(*(_band(source, symbol, formula) for symbol in symbols)))
    bands, sigmas = linear.weighted(source, weights, resampling.may_lack(cover, MIN_COVER))
    evaluate = partial(_evaluated, parsed, symbols, values)
    value = linear.each_pixel(evaluate, 1, bands).isel(band=0)
    sigma = None if sigmas is None else linear.each_pixel(evaluate, 1, bands, sigmas).isel(band=0)
    attrs = {"long_name": long_name, "formula": text, "units": "nm" if known in _IN_NANOMETRES else "1"}
    made = linear.result(source, {name or known or "index": (value, sigma, attrs)})
    if (quantity := layers.quantity(source)) == "radiance":
        message = f"The index was computed from {quantity}, so it depends on the sun and the air."
        made = records.warn(made, message, code="index_of_radiance")
    return layers.finished(made, "index", formula=text, constants=values)


@cache
def _catalogue() -> dict[str, tuple[str, str]]:
    import spyndex

    return {name: (entry.long_name, entry.formula) for name, entry in spyndex.indices.items()} | OWN


def _looked_up(formula: str) -> tuple[str | None, str, str]:
    """The index's own name, its long name, and its formula."""
    if not isinstance(formula, str):
        raise ParameterError(f"{formula!r:.60} is no index. Give one name, such as 'NDVI', or one formula.")
    text = formula.strip()
    if not re.fullmatch(r"[A-Za-z]\w*", text) or text in BROAD or re.fullmatch(r"R_?\d{3,4}|B\d+A?", text):
        return None, text, text
    alike = [name for name in _catalogue() if name == text] or [
        name for name in _catalogue() if name.lower() == text.lower()
    ]
    if len(alike) != 1:
        close = alike or difflib.get_close_matches(text.upper(), _catalogue()) or ["NDVI"]
        raise ParameterError(
            f"There is no index {text!r}. Did you mean {' or '.join(close)}? "
            "A formula like R800 / R670 works too."
        )
    return alike[0], *_catalogue()[alike[0]]


def _constants(known: str | None, parsed: Formula, given: Mapping[str, float]) -> dict[str, float]:
    if unused := [name for name in given if name not in parsed.symbols]:
        raise ParameterError(
            f"The formula has no {unused[0]}, only {', '.join(parsed.symbols)}. Leave it out."
        )
    defaults = {}
    if known:
        import spyndex

        defaults = {
            name: entry.default for name, entry in spyndex.constants.items() if entry.default is not None
        }
        defaults |= {f"lambda{symbol}": float(_broad(symbol).wavelength[0]) for symbol in BROAD}
        defaults |= {"L": 0.5} if _SOIL_ADJUSTED.search(known) else {}
    return {name: float(value) for name, value in {**defaults, **given}.items() if name in parsed.symbols}


@cache
def _broad(symbol: str) -> Responses:
    if symbol in BROAD or symbol in BROAD.values():
        bands = Responses.of(get_sensor("S2A"))
        return bands.chosen([(bands.names or []).index(BROAD.get(symbol, symbol))])
    low, high = _range(symbol)
    return Responses.tabulated(GRID, ((low <= GRID) & (high >= GRID))[None] * 1.0, [symbol])


def _range(symbol: str) -> tuple[float, float]:
    import spyndex

    return spyndex.bands[symbol].min_wavelength, spyndex.bands[symbol].max_wavelength


def _band(tile: xr.Dataset, symbol: str, formula: str) -> tuple[np.ndarray, float]:
    """The weights that give a symbol from the tile's bands, and the share of it that they cover."""
    centres, widths = tile["wavelength"].values, tile["fwhm"].values
    sensor, weights = sensor_of(tile), np.zeros(len(centres))
    names = tile["band_name"].values.tolist() if "band_name" in tile.coords else sensor.names_at(centres)
    is_multispectral = sensor.responses is not None or np.median(widths) > _WIDEST_NARROW_BAND
    if symbol in names:
        weights[names.index(symbol)] = 1
    elif (wanted := wavelength_of(symbol)) is not None:
        nearest, above = np.abs(centres - wanted).argmin(), np.searchsorted(centres, wanted)
        if (
            not is_multispectral
            and 0 < above < len(centres)
            and band_sets.is_joined(centres, widths)[above - 1]
        ):
            share = (wanted - centres[above - 1]) / (centres[above] - centres[above - 1])
            weights[above - 1 : above + 1] = 1 - share, share
        elif abs(centres[nearest] - wanted) <= widths[nearest] / 2:
            weights[nearest] = 1
    elif symbol not in (*BROAD, "G1", "Y", *(() if is_multispectral else BROAD.values())):
        raise ParameterError(
            f"{formula!r:.60} needs {symbol}, which is no band of this tile. Write bands like R705, or as "
            f"{', '.join(BROAD)}; give a constant as {symbol}=..."
        )
    elif is_multispectral:
        low, high = _range(symbol)
        fits = (centres >= low) & (centres <= high)
        apart = np.abs(centres - _broad(symbol).wavelength[0]) + np.abs(widths - _broad(symbol).fwhm[0])
        weights[np.where(fits, apart, np.inf).argmin()] = fits.any()
    else:
        fitted, cover = resampling.fitted_weights(tile, _broad(symbol))
        if cover[0] >= MIN_COVER:
            return fitted[0], cover[0]
    if not weights.any():
        raise ParameterError(
            f"{formula!r:.60} needs {symbol}, where the tile has no usable bands. Choose another index."
        )
    return weights, MIN_COVER  # so that none of its bands may be missing


def _evaluated(
    formula: Formula,
    symbols: list[str],
    constants: dict[str, float],
    bands: np.ndarray,
    sigmas: np.ndarray | None = None,
) -> np.ndarray:
    """The index; or with `sigmas` its sigma, to first order."""
    values = {**constants, **dict(zip(symbols, bands.astype(float)))}
    result = formula(values)
    if sigmas is not None:
        step = 1e-3  # of a sigma
        moved = (
            formula(values | {symbol: values[symbol] + step * sigma})
            for symbol, sigma in zip(symbols, sigmas)
        )
        result = uncertainty.of_terms(np.array([(other - result) / step for other in moved]))
    return np.where(np.isfinite(result), result, np.nan)[None]
