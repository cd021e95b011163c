"""Cubes that stand alone: ENVI radiance as AVIRIS and PRISM deliver it, and other programs' reflectance."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from enmap_nb import model, records
from enmap_nb.errors import ProductError
from enmap_nb.formats import envi, products, text
from enmap_nb.formats.archives import Member
from enmap_nb.formats.enmap import dlr
from enmap_nb.formats.envi import observation, radiance_units, sensor_names
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.products import ProductRef
from enmap_nb.formats.raster import grids, images
from enmap_nb.formats.raster.images import Image, Scaling

# With fewer bands, an image is taken for a reference, a DEM or a map, unless it is ENVI with wavelengths.
MIN_BANDS = 20

_COMPANIONS = {"obs": "obs", "loc": "loc", "igm": "loc"}
_REFLECTANCE_WORDS = {"rfl", "refl", "reflectance", "corr", "l2a"}
_RADIANCE_WORDS = {"rdn", "rad", "radiance", "l1b", "l1c"}
_ROLE_WORDS = {*_COMPANIONS, "rdn", "rad", "radiance", "rfl", "refl", "reflectance", "corr", "img", "ort"}


@dataclass(frozen=True)
class _Entry:
    """An image file and, for ENVI, its header. `data` is None where a header stands alone."""

    data: Member | None
    header: Member | None

    @property
    def files(self) -> tuple[Member, ...]:
        return tuple(file for file in (self.header, self.data) if file)

    @property
    def stem(self) -> str:
        return re.sub(
            r"(\.(img|bsq|bil|bip|dat|raw|bin))?\.\w+$", "", self.files[0].name, flags=re.IGNORECASE
        )

    @property
    def words(self) -> list[str]:
        return re.split(r"[\W_]+", self.stem.lower())

    def open(self) -> Image:
        if self.data is None:
            raise ProductError(
                f"{self.header} has no data file beside it. Put {self.stem}.img in its folder."
            )
        return images.open_image(self.data, self.header)


def find(folder: Sequence[Member]) -> Iterator[ProductRef]:
    """The cubes among the files of one folder, each with its obs, loc and gain files."""
    by_name = {file.name: file for file in folder}
    entries = [
        _Entry(by_name.get(envi.data_name(name, list(by_name)) or ""), file)
        for name, file in by_name.items()
        if name.lower().endswith(".hdr")
    ]
    entries += [_Entry(file, None) for file in folder if file.name.lower().endswith(images.GDAL_ENDINGS)]
    levels = {entry: _level(entry) for entry in entries}
    for entry, level in levels.items():
        if level is None:
            continue
        beside = [other for other in entries if not levels[other] and _belongs(other.words, entry.words)]
        beside.sort(key=lambda other: -len(_scene_words(other.words)))
        companions = {role: [other for other in beside if _role(other) == role] for role in ("obs", "loc")}
        gains = [
            file
            for file in folder
            if (found := re.fullmatch(r"(.*)[._]gain", file.name.lower()))
            and _belongs(re.split(r"[\W_]+", found[1]), entry.words)
        ]
        others = [file for group in companions.values() for other in group for file in other.files]
        datatake = products.safe_name(re.sub(r"(?i)(?<=.)([_.-](rdn|rad|radiance|img))+$", "", entry.stem))
        opener = partial(
            _open, entry, companions, gains[:1], {"level": level, "datatake": datatake, "tile": 1}
        )
        yield ProductRef(level.lower(), datatake, 1, "", (*entry.files, *others, *gains[:1]), opener)


def _role(entry: _Entry) -> str | None:
    return next((_COMPANIONS[word] for word in reversed(entry.words) if word in _COMPANIONS), None)


def _scene_words(words: list[str]) -> list[str]:
    return [word for word in words if word not in _ROLE_WORDS]


def _belongs(companion: list[str], cube: list[str]) -> bool:
    """Names match once `rdn`, `obs` and the like are taken out; the cube's may go on with a version."""
    shared = _scene_words(companion)
    return _scene_words(cube)[: len(shared)] == shared


def _level(entry: _Entry) -> str | None:
    """L1C for radiance, L2A for reflectance, None for what is no cube. Faults show when it is opened."""
    try:
        if entry.header:
            if not text.read_text(entry.header.local()).lstrip().upper().startswith("ENVI"):
                return None
            header = envi.read_header(entry.header.local())
            tags, bands = header.fields, header.shape[0]
            spectral = "wavelength" in tags or "nanometers" in tags.get("band names", "").lower()
            if bands < (2 if spectral and not _role(entry) else MIN_BANDS):
                return None
        else:
            image = entry.open()
            tags = image.tags
            if "wavelength" not in image.per_band or image.shape[0] < MIN_BANDS:
                return None
    except ProductError:
        return "L1C" if entry.header and not _role(entry) else None
    if radiance_units.stated(tags) or _RADIANCE_WORDS & set(entry.words):
        return "L1C"
    is_reflectance = "reflectance scale factor" in tags or _REFLECTANCE_WORDS & set(entry.words)
    return "L2A" if is_reflectance or not entry.header else "L1C"


def _open(
    entry: _Entry,
    companions: dict[str, list[_Entry]],
    gains: list[Member],
    attrs: dict,
    given: EnviParameters,
) -> xr.Dataset:
    image = entry.open()
    sensor = sensor_names.identify(given.sensor, image.tags, image.file.name)
    tile = grids.empty_grid(image).assign_attrs(attrs, producer="other", sensor=sensor)
    tile = tile.assign_attrs(scene_lines=image.shape[1], scene_columns=image.shape[2])
    tile, wavelength, fwhm = _bands(tile, image, given)
    detector = grids.guess_detector(wavelength)
    bands = len(wavelength)
    scaling = Scaling(
        image.per_band.get("gain", np.ones(bands)),
        image.per_band.get("offset", np.zeros(bands)),
        _nodata(image),
    )
    if attrs["level"] == "L2A":
        name, order = "reflectance", np.arange(bands)
        tile, scaling = _reflectance_scaling(tile, image, scaling)
        if "start time" in image.tags:
            tile.attrs["start_time"] = image.tags["start time"]
    else:
        name, order = "radiance", np.argsort(wavelength, kind="stable")
        if gains and "gain" not in image.per_band and image.dtype.kind != "f":
            scaling = replace(scaling, gain=1 / _band_table(gains[0], bands)[:, 0])
            tile = records.note(tile, f"The stored integers were divided by the factors in {gains[0].name}.")
        opened = {role: [other.open() for other in group] for role, group in companions.items()}
        tile, sun_zenith = observation.attach(tile, image, opened["obs"], opened["loc"], given)
        tile, scaling = radiance_units.scale_to_radiance(
            tile, image, scaling, wavelength, sun_zenith, given.radiance_unit
        )
    tile = tile.assign_coords(grids.band_coordinates(wavelength[order], fwhm[order], detector[order]))
    if "bbl" in image.per_band:
        tile = tile.assign_coords(good_band=("band", image.per_band["bbl"][order] > 0))
    dims = ("band", *model.grid_dims(tile))
    return tile.assign(
        {name: (dims, images.lazy(image, scaling, order.tolist()), dict(dlr.CUBE_ATTRS[name]))}
    )


def _nodata(image: Image) -> float | None:
    """AVIRIS and PRISM fill with -9999, also where their headers do not say so."""
    if image.nodata is None and image.dtype.kind != "u":
        return observation.FILL
    return image.nodata


def _bands(
    tile: xr.Dataset, image: Image, given: EnviParameters
) -> tuple[xr.Dataset, np.ndarray, np.ndarray]:
    wavelength, fwhm = image.per_band.get("wavelength"), image.per_band.get("fwhm")
    source = given.bands or image.file
    if given.bands:
        table = _band_table(Member(given.bands), image.shape[0])
        if table.shape[1] > 1 and table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all():
            table = table[:, 1:]  # The first column numbers the bands.
        if table.shape[1] > 1 and table[0, 1] > table[0, 0]:
            table = table[:, 1::-1]  # The widths come first.
        wavelength, fwhm = table[:, 0], table[:, 1] if table.shape[1] > 1 else None
    if wavelength is None:
        raise ProductError(
            f"{image.file} has no wavelengths in its header. Give a table of them as envi.bands."
        )
    centres = grids.in_nanometres(wavelength, wavelength) if np.isfinite(wavelength).all() else wavelength
    if not ((centres > 200) & (centres < 4000)).all():
        raise ProductError(
            f"{source} has wavelengths from {wavelength.min():g} to {wavelength.max():g}, which are "
            "not those of sunlight in nm or µm. Give a table of them as envi.bands."
        )
    if fwhm is None or not (fwhm > 0).all():
        fwhm = grids.widths_from_spacing(centres)
        spacing = f"the spacing of the bands (about {np.median(fwhm):.1f} nm)"
        tile = records.note(tile, f"No band widths are stated: they were taken as {spacing}. Set envi.bands.")
    elif centres is not wavelength and fwhm.max() < 0.5:
        fwhm = grids.in_nanometres(fwhm, wavelength)
    return tile, centres, fwhm


def _band_table(file: Member, bands: int) -> np.ndarray:
    table = text.read_numbers(file.local())
    if len(table) != bands:
        raise ProductError(f"{file} has {len(table)} rows for a cube of {bands} bands. Give one row a band.")
    return table


def _reflectance_scaling(tile: xr.Dataset, image: Image, scaling: Scaling) -> tuple[xr.Dataset, Scaling]:
    if "gain" in image.per_band:
        return tile, scaling
    divisor = envi.Header(str(image.file), image.tags).number("reflectance scale factor")
    if not divisor:
        sample = images.sample(image, scaling)
        is_scaled = image.dtype.kind != "f" or (
            np.isfinite(sample).any() and np.nanmedian(np.abs(sample)) > 5
        )
        divisor = 1 / products.REFLECTANCE_GAIN if is_scaled else 1
        tile = records.note(
            tile, f"No scale is stated: a reflectance of 1 was taken to be stored as {divisor:g}."
        )
    return tile, replace(scaling, gain=scaling.gain / divisor)
