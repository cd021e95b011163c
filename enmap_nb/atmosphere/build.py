"""From line lists, cross-sections, the solar spectrum and microphysics to the tables that ship."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from enmap_nb.atmosphere import lines, mie
from enmap_nb.atmosphere.conditions import AEROSOLS
from enmap_nb.atmosphere.database import Arrays
from enmap_nb.atmosphere.gases import AIR_PER_HPA, column_weights, vapour_weights

# Half-nanometre bins where a sensor's spectral shift is read: the strong solar lines and the oxygen A band.
EDGES = np.unique(np.concatenate([np.arange(350, 2561), np.arange(380, 490, 0.5), np.arange(752, 776, 0.5)]))
LEVELS = np.array([1.0, 10, 40, 100, 200, 320, 450, 580, 700, 810, 915, 1013, 1120])  # hPa
GROUP_EDGES = np.array([0, 0.25, 0.5, 0.7, 0.84, 0.93, 0.975, 0.994, 1])
SOLVED_WAVELENGTHS = np.array([350.0, 400, 460, 550, 670, 860, 1060, 1300, 1650, 2000, 2250, 2560])

# Mixing ratios at the ground in the early 2020s; the AFGL profiles give their fall with height.
MIXED_GASES = {"o2": 0.2095, "co2": 420e-6, "ch4": 1.9e-6, "n2o": 335e-9, "co": 120e-9}
_HUMID = 0.02  # the second mixing ratio at which water's self-broadening is computed
_TYPICAL_AIR_MASS = 2.3
_OZONE_CELSIUS = -45.0
_AIR_TO_VACUUM = 1.000277
_HUMIDITY = {"rural": 70, "urban": 70, "maritime": 80, "desert": 50}  # per cent


@dataclass(frozen=True)
class Sources:
    """The builder's inputs. `tables` maps a file's stem to its columns, as docs/atmosphere.md lists them."""

    lines: Mapping[str, lines.Lines]
    tables: Mapping[str, Arrays]


class _Air(NamedTuple):
    """The AFGL mid-latitude summer atmosphere (Anderson et al. 1986) at `LEVELS`."""

    temperature: np.ndarray
    mixing_ratio: Arrays


def build(sources: Sources, edges: np.ndarray = EDGES) -> dict[str, Arrays]:
    """All shipped tables, for bins with the given `edges` [nm]."""
    air = _standard_air()
    sun = sources.tables["tsis1_hsrs"]
    wavenumber = np.arange(1e7 / edges[-1], 1e7 / edges[0], lines.STEP)
    # Sunlight per sample, so that a bin's means are weighted by the solar spectrum at its full resolution.
    sunlight = np.interp(1e7 / wavenumber, sun["wavelength_nm"], sun["irradiance"]) / wavenumber**2
    bounds = np.searchsorted(wavenumber, 1e7 / edges)
    bins = [slice(start, stop) for stop, start in pairwise(bounds)]

    def bin_means(spectrum: np.ndarray) -> np.ndarray:
        return np.array([np.average(spectrum[part], weights=sunlight[part]) for part in bins], np.float32)

    irradiance = [1000 * sunlight[part].sum() / (wavenumber[part] ** -2).sum() for part in bins]
    gases = _line_groups(sources, air, wavenumber, sunlight, bins) | {
        "levels": LEVELS,
        "group_weights": np.diff(GROUP_EDGES),
        "ozone": bin_means(_cross_section(sources.tables["o3"], wavenumber)),
        "no2": bin_means(_cross_section(sources.tables["no2"], wavenumber)),
        "ozone_profile": air.mixing_ratio["o3"],
        "gap": _gaps(sources.lines["h2o"].nu, edges),
    }
    return {
        "solar": {"edges": edges, "irradiance": np.array(irradiance, np.float32)},
        "gases": gases,
        "continua": {
            name: _rounded(np.array([bin_means(level) for level in levels]))
            for name, levels in _continua(sources, air, wavenumber).items()
        },
        "aerosols": _aerosols(sources),
    }


def _standard_air() -> _Air:
    import joseki

    profile = joseki.make("afgl_1986-midlatitude_summer").isel(z=slice(None, None, -1))
    log_pressure = np.log(profile["p"].values / 100)

    def at_levels(name: str) -> np.ndarray:
        return np.interp(np.log(LEVELS), log_pressure, profile[name].values)

    shapes = {gas: at_levels(f"x_{gas.upper()}") for gas in MIXED_GASES}
    mixing_ratio = {gas: MIXED_GASES[gas] * shape / shape[-1] for gas, shape in shapes.items()}
    return _Air(at_levels("t"), mixing_ratio | {"o3": at_levels("x_O3")})


def _line_groups(
    sources: Sources, air: _Air, wavenumber: np.ndarray, sunlight: np.ndarray, bins: list[slice]
) -> Arrays:
    """Correlated-k tables (level, bin, group) of the mixed gases [hPa-1] and of water vapour [cm2]."""
    partition = sources.tables["partition_sums"]

    def spectra(gas: str, mixing_ratio: np.ndarray) -> np.ndarray:
        sums = np.interp([296.0, *air.temperature], partition["temperature"], partition[gas])
        rows = [
            lines.cross_section(
                gas,
                sources.lines[gas],
                wavenumber,
                pressure=LEVELS[level],
                temperature=air.temperature[level],
                mixing_ratio=mixing_ratio[level],
                partition_ratio=sums[0] / sums[level + 1],
            )
            for level in range(len(LEVELS))
        ]
        return np.array(rows)

    mixed = np.zeros((len(LEVELS), len(wavenumber)))
    for gas in MIXED_GASES:
        mixed += AIR_PER_HPA * air.mixing_ratio[gas][:, None] * spectra(gas, air.mixing_ratio[gas])
    (mixed,) = correlated_k([mixed], column_weights(LEVELS, 1013.0), sunlight, bins)
    water = [spectra("h2o", np.full(len(LEVELS), mixing_ratio)) for mixing_ratio in (0, _HUMID)]
    dry, humid = correlated_k(water, vapour_weights(LEVELS, 1013.0)[0], sunlight, bins)
    return {
        "mixed": _rounded(mixed),
        "vapour": _rounded(dry),
        "vapour_self": _rounded((humid - dry) / _HUMID),
    }


def correlated_k(
    spectra: list[np.ndarray], amounts: np.ndarray, sunlight: np.ndarray, bins: list[slice]
) -> np.ndarray:
    """Reduce absorption coefficients (level, sample) to a few groups a bin: (spectrum, level, bin, group).

    A bin's samples are sorted once, by the first spectrum's optical depth for the `amounts` at each level. A
    group's mean is then scaled to give the group's true transmittance along a typical path.

    The correlated-k method of Lacis and Oinas (1991), doi:10.1029/90JD01945. It assumes that the order of the
    samples is the same at all levels.
    """
    groups = np.zeros((len(spectra), len(amounts), len(bins), len(GROUP_EDGES) - 1))
    for index, part in enumerate(bins):
        depth = _TYPICAL_AIR_MASS * amounts @ spectra[0][:, part]
        if depth.max() < 1e-6:
            continue
        order = np.argsort(depth, kind="stable")
        steps = np.concatenate([[0], np.cumsum(sunlight[part][order])]) / sunlight[part].sum()
        overlap = np.diff(np.clip(steps, GROUP_EDGES[:-1, None], GROUP_EDGES[1:, None]), axis=1)
        share = overlap / overlap.sum(axis=1, keepdims=True)
        for table, spectrum in zip(groups, spectra):
            samples = spectrum[:, part][:, order]
            depth = _TYPICAL_AIR_MASS * amounts @ samples
            mean = np.maximum(share @ depth, 1e-9)
            # A saturated group matters only on shorter paths, so it is matched on one of those.
            path = np.minimum(1, 2 / mean)
            matched = -np.log((share * np.exp(-path[:, None] * depth)).sum(axis=1)) / path
            table[:, index] = samples @ share.T * np.clip(matched / mean, 0, 1)
    return groups


def _rounded(values: np.ndarray) -> np.ndarray:
    """Keep eleven bits of each float32's mantissa, which halves the compressed file."""
    bits = np.ascontiguousarray(values, np.float32).view(np.uint32)
    return ((bits + np.uint32(0x800)) & np.uint32(0xFFFFF000)).view(np.float32)


def _cross_section(table: Arrays, wavenumber: np.ndarray) -> np.ndarray:
    """A stratospheric gas's cross-section [cm2] from its polynomial in temperature."""
    sigma = 1e-20 * (table["c0"] + table["c1"] * _OZONE_CELSIUS + table["c2"] * _OZONE_CELSIUS**2)
    vacuum = table["wavelength_air_nm"] * _AIR_TO_VACUUM
    return np.interp(1e7 / wavenumber, vacuum, np.maximum(sigma, 0), right=0)


def _continua(sources: Sources, air: _Air, wavenumber: np.ndarray) -> dict[str, list[np.ndarray]]:
    """MT_CKD's water continuum and oxygen's collision-induced bands at each level, in the lines' units."""
    water, oxygen = sources.tables["h2o_continuum"], sources.tables["o2_collision"]
    pairs = np.interp(wavenumber, oxygen["nu"], oxygen["k"], left=0, right=0).astype(np.float32)
    result: dict[str, list[np.ndarray]] = {"mixed": [], "vapour": [], "vapour_self": []}
    for pressure, temperature in zip(LEVELS, air.temperature):
        scale = (
            water["nu"] * np.tanh(0.7194 * water["nu"] / temperature) * pressure / 1013 * 296 / temperature
        )
        own = water["self"] * (296 / temperature) ** water["self_exponent"]
        for name, values in (("vapour", water["foreign"]), ("vapour_self", own - water["foreign"])):
            result[name].append(
                np.interp(wavenumber, water["nu"], scale * values, right=0).astype(np.float32)
            )
        amagat = pressure / 1013.25 * 273.15 / temperature
        result["mixed"].append(pairs * np.float32(MIXED_GASES["o2"] * AIR_PER_HPA * amagat))
    return result


def _gaps(water_lines: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Bins that lie in or beside a hole in water's line list, within its opaque bands at 1.4 and 1.9 µm."""
    gap = np.zeros(len(edges) - 1, bool)
    for low, high in ((5100, 5600), (6900, 7450)):
        known = np.sort([low, *water_lines[(water_lines > low) & (water_lines < high)], high])
        for hole in np.flatnonzero(np.diff(known) > lines.CUT):
            gap |= (edges[1:] > 1e7 / known[hole + 1] - 5) & (edges[:-1] < 1e7 / known[hole])
    return gap


def aerosol_modes(tables: Mapping[str, Arrays], aerosol: str) -> list[mie.Mode]:
    """Rural, urban and maritime aerosol of Shettle and Fenn (1979), and OPAC's desert (Hess et al. 1998).

    All are taken as spheres. Hess et al.: doi:10.1175/1520-0477(1998)079<0831:OPOAAC>2.0.CO;2.
    """
    humidity = _HUMIDITY[aerosol]

    def rows(name: str, component: str) -> Arrays:
        table = tables[name]
        own = table["component"] == component
        chosen = own & (table["rh"] == table["rh"][own & (table["rh"] <= humidity)].max())
        return {column: values[chosen] for column, values in table.items()}

    def index(name: str, component: str) -> tuple[np.ndarray, np.ndarray]:
        table = rows(name, component)
        return table["wavelength_um"], table["n"] - 1j * table["k"]

    def shettle_fenn(component: str, number: float) -> mie.Mode:
        size = rows("shettle_fenn_size", component)
        radius, log_sigma = size["mode_radius_um"][0], size["log10_sigma"][0] * np.log(10)
        largest = radius * np.exp(2 * log_sigma**2 + 3.5 * log_sigma)
        return mie.Mode(
            number, radius, log_sigma, radius / 30, largest, *index("shettle_fenn_index", component)
        )

    def opac(component: str, mass: float) -> mie.Mode:
        size = {column: values[0] for column, values in rows("opac_size", component).items()}
        shape = size["mode_radius_um"], np.log(size["sigma"]), size["r_min_um"], size["r_max_um"]
        mode = mie.Mode(1.0, *shape, *index("opac_index", component))
        radii, number = mode.sample()
        # OPAC's masses count particles up to a radius of 7.5 µm.
        return mode._replace(number=mass / (size["density"] * (number * radii**3)[radii <= 7.5].sum()))

    if aerosol == "desert":
        return [opac("waso", 4.98), opac("minm", 9.337), opac("miam", 210.0), opac("micm", 56.77)]
    if aerosol == "maritime":
        return [shettle_fenn("small_rural", 0.99), shettle_fenn("oceanic", 0.01)]
    return [shettle_fenn(f"small_{aerosol}", 0.999875), shettle_fenn(f"large_{aerosol}", 0.000125)]


def _aerosols(sources: Sources) -> Arrays:
    mixtures = [mie.mixture(aerosol_modes(sources.tables, name), SOLVED_WAVELENGTHS) for name in AEROSOLS]
    table = {key: np.array([mixture[key] for mixture in mixtures]) for key in mixtures[0]}
    table["extinction"] /= table["extinction"][:, SOLVED_WAVELENGTHS == 550]
    return table | {
        "names": np.array(AEROSOLS),
        "wavelength": SOLVED_WAVELENGTHS,
        "angle": mie.SCATTERING_ANGLES,
    }
