"""Cubes that stand alone: ENVI radiance as AVIRIS and PRISM deliver it, and other programs' reflectance."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from enmap_nb import model, records
from enmap_nb.errors import ProductError
from enmap_nb.formats import envi, products, text
from enmap_nb.formats.archives import Member
from enmap_nb.formats.enmap import dlr
from enmap_nb.formats.envi import (
    companions,
    fill,
    geolocation,
    observation,
    quantity,
    radiance_units,
    sensor_names,
)
from enmap_nb.formats.envi.companions import Entry
from enmap_nb.formats.envi.layers import FILL
from enmap_nb.formats.envi.quantity import Quantity
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.products import ProductRef
from enmap_nb.formats.raster import grids, images
from enmap_nb.formats.raster.images import Image, Scaling

# With fewer bands, an image is taken for a reference, a DEM or a map, unless it is ENVI with wavelengths.
MIN_BANDS = 20
LEVELS = {"radiance": "L1C", "reflectance": "L2A"}


@dataclass(frozen=True)
class _Cube:
    """A cube that was found. `basis` is what told its quantity: header, hint, spectrum or default."""

    entry: Entry
    beside: dict[str, list[Entry]]
    gains: Member | None
    datatake: str
    quantity: Quantity
    basis: str

    def __call__(self, given: EnviParameters) -> xr.Dataset:
        return _open(self.as_declared(given), given)

    def as_declared(self, given: EnviParameters) -> "_Cube":
        """A unit of radiance declares the quantity too, unless the header or the name says otherwise."""
        if given.quantity:
            return replace(self, quantity=given.quantity, basis="parameter")
        if given.radiance_unit and self.basis in ("spectrum", "default"):
            return replace(self, quantity="radiance", basis="parameter")
        return self


def find(folder: Sequence[Member]) -> Iterator[ProductRef]:
    """The cubes among the files of one folder, each with its obs, loc, GLT and gain files."""
    kinds = {entry: _kind(entry) for entry in companions.entries(folder)}
    others = [entry for entry, kind in kinds.items() if kind is None]
    for entry, kind in kinds.items():
        if kind is None:
            continue
        beside, gains = companions.of_cube(entry, others), companions.gain_file(entry, folder)
        files = [
            *entry.files,
            *(file for group in beside.values() for other in group for file in other.files),
        ]
        files += [file for file in (gains, _sidecar(entry)) if file]
        datatake = products.safe_name(re.sub(r"(?i)(?<=.)([_.-](rdn|rad|radiance|img))+$", "", entry.stem))
        opener = _Cube(entry, beside, gains, datatake, *kind)
        yield ProductRef(LEVELS[kind[0]].lower(), datatake, 1, "", tuple(files), opener)


def as_declared(product: ProductRef, given: EnviParameters) -> ProductRef:
    """The product at the level that `envi.quantity` gives it. Other layouts than this one are unchanged."""
    if isinstance(product.opener, _Cube):
        return replace(product, level=LEVELS[product.opener.as_declared(given).quantity].lower())
    return product


def exported(product: ProductRef) -> str | None:
    """What a cube that our `export` wrote holds: its variable, or `stack`. None for all other products."""
    if not isinstance(product.opener, _Cube):
        return None
    try:
        tags = product.opener.entry.open_cube().tags
    except ProductError:  # it shows when the cube is opened
        return None
    made = re.fullmatch(rf"\W*(\w+) made by {products.PRODUCER}\W*", tags.get("description", ""))
    name = made[1] if made else tags.get("quantity") if tags.get("producer") == products.PRODUCER else None
    return "stack" if name and re.match(r"\W*\d{4}-\d\d-\d\dT", tags.get("band names", "")) else name


def _sidecar(entry: Entry) -> Member | None:
    if entry.data and not entry.data.inside and entry.data.name.lower().endswith(images.GDAL_ENDINGS):
        path = entry.data.origin.with_name(f"{entry.data.name}.aux.xml")
        return Member(path) if path.is_file() else None
    return None


def _kind(entry: Entry) -> tuple[Quantity, str] | None:
    """The quantity and its basis; None for what is no cube. Faults show when it is opened."""
    try:
        if entry.header:
            if not text.read_text(entry.header.local()).lstrip().upper().startswith("ENVI"):
                return None
            header = envi.read_header(entry.header.local())
            tags, bands = header.fields, header.shape[0]
            spectral = "wavelength" in tags or re.search(
                "nanomet|micromet", tags.get("band names", "").lower()
            )
            if bands < (2 if spectral and not entry.role else MIN_BANDS):
                return None
        else:
            if (
                entry.open_layers().shape[0] < MIN_BANDS
                or "wavelength" not in (image := entry.open_cube()).per_band
            ):
                return None
            tags = image.tags
    except ProductError:
        return ("radiance", "default") if entry.header and not entry.role else None
    if stated := quantity.in_header(tags):
        return stated, "header"
    hints = quantity.hints(tags, entry.words)
    if len(set(hints)) != 1 and (seen := _seen(entry)):
        return seen, "hint" if hints else "spectrum"
    return (hints[0], "hint") if hints else ("radiance" if entry.header else "reflectance", "default")


def _seen(entry: Entry) -> Quantity | None:
    try:
        image, given = entry.open_cube(), EnviParameters()
        _, wavelength, fwhm = _bands(xr.Dataset(), image, given)
        return quantity.in_spectrum(image, _scaling(image, given), wavelength, fwhm)
    except ProductError:
        return None


def _open(cube: _Cube, given: EnviParameters) -> xr.Dataset:
    image = geolocation.with_crs(cube.entry.open_cube(), given.crs)
    tile = grids.empty_grid(image).assign_attrs(
        level=LEVELS[cube.quantity],
        datatake=cube.datatake,
        tile=1,
        producer="other",
        sensor=sensor_names.identify(given.sensor, image.tags, image.file.name),
        scene_lines=image.shape[1],
        scene_columns=image.shape[2],
    )
    if image.map_doubt:
        doubt = f"The map of {image.file.name} is in doubt: {image.map_doubt}. Correct it, or set envi.crs."
        tile = records.warn(tile, doubt, code="map_doubtful")
    tile, wavelength, fwhm = _bands(tile, image, given)
    detector, scaling = grids.guess_detector(wavelength), _scaling(image, given)
    tile = _check_quantity(tile, cube, quantity.in_spectrum(image, scaling, wavelength, fwhm))
    if cube.quantity == "reflectance":
        order = np.arange(len(wavelength))
        tile, scaling = quantity.scale_to_reflectance(tile, image, scaling, wavelength, given.scale)
        tile = observation.attach_known(
            tile, image, _companions({"loc": _on_grid(cube.beside["loc"], image)}, given), given
        )
    else:
        order = np.argsort(wavelength, kind="stable")
        if cube.gains and given.scale is None and (scaling.gain == 1).all() and image.dtype.kind != "f":
            scaling = replace(scaling, gain=1 / _divisors(cube.gains, len(wavelength)))
            divided = f"The stored integers were divided by the factors in {cube.gains.name}."
            tile = records.note(tile, divided, code="gain_file")
        tile, sun_zenith = observation.attach(tile, image, _companions(cube.beside, given), given)
        tile, scaling = radiance_units.scale_to_radiance(tile, image, scaling, wavelength, sun_zenith, given)
    tile = tile.assign_coords(grids.band_coordinates(wavelength[order], fwhm[order], detector[order]))
    if "bbl" in image.per_band:
        tile = tile.assign_coords(good_band=("band", image.per_band["bbl"][order] > 0))
    values = fill.blanked(images.lazy(image, scaling, order.tolist()), image, scaling.nodata)
    dims = ("band", *model.grid_dims(tile))
    return tile.assign({cube.quantity: (dims, values, dict(dlr.CUBE_ATTRS[cube.quantity]))})


def _companions(beside: dict[str, list[Entry]], given: EnviParameters) -> dict[str, list[Image]]:
    named = {role: path for role, path in (("obs", given.obs), ("loc", given.loc)) if path}
    chosen = beside | {role: [companions.declared(path, f"envi.{role}")] for role, path in named.items()}
    # A GLT is seldom needed, so its header alone does no harm.
    return {
        role: [one.open_layers() for one in group if one.data or role != "glt"]
        for role, group in chosen.items()
    }


def _on_grid(entries: list[Entry], cube: Image) -> list[Entry]:
    """Reflectance can do without its loc file, so one that does not fit is passed over."""
    fitting = []
    for entry in entries:
        with suppress(ProductError):
            fitting += [entry] if entry.open_layers().shape[1:] == cube.shape[1:] else []
    return fitting


def _check_quantity(tile: xr.Dataset, cube: _Cube, seen: Quantity | None) -> xr.Dataset:
    shows = {"radiance": "shows", "reflectance": "lacks"}.get(seen or "")
    evidence = f"its spectrum {shows} the air's absorption bands"
    name = cube.entry.files[-1].name
    if seen and seen != cube.quantity and cube.basis != "parameter":
        doubt = f"{name} is read as {cube.quantity}, but {evidence}, like {seen}. Set envi.quantity."
        return records.warn(tile, doubt, code="quantity_doubtful", quantity=cube.quantity)
    if cube.basis == "spectrum":
        guess = f"Nothing says what {name} holds: it is read as {seen}, since {evidence}."
        return records.note(tile, guess, code="quantity_from_spectrum", quantity=cube.quantity)
    return tile


def _scaling(image: Image, given: EnviParameters) -> Scaling:
    """AVIRIS and PRISM fill with -9999, also where their headers do not say so."""
    bands = image.shape[0]
    gain = image.per_band.get("gain", np.ones(bands)) if given.scale is None else np.full(bands, given.scale)
    offset = image.per_band.get("offset", np.zeros(bands))
    if not np.isfinite(gain + offset).all():
        raise ProductError(f"{image.file} has gains or offsets that are no numbers. Correct the header.")
    stated = FILL if image.nodata is None and image.dtype.kind != "u" else image.nodata
    return Scaling(gain, offset, stated, given.nodata)


def _bands(
    tile: xr.Dataset, image: Image, given: EnviParameters
) -> tuple[xr.Dataset, np.ndarray, np.ndarray]:
    wavelength, fwhm = image.per_band.get("wavelength"), image.per_band.get("fwhm")
    source = given.bands or image.file
    if given.bands:
        table = _band_table(Member(given.bands), image.shape[0])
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
    if fwhm is None or not ((fwhm > 0) & np.isfinite(fwhm)).all():
        fwhm = grids.widths_from_spacing(centres)
        width = float(np.median(fwhm))
        taken = f"they were taken as the spacing of the bands (about {width:.1f} nm)"
        said = f"No band widths are stated: {taken}. Set envi.bands."
        tile = records.note(tile, said, code="band_widths_assumed", fwhm=width)
    elif fwhm.max() < 0.5 and (
        centres is not wavelength or fwhm.max() < 0.05 * np.ptp(centres) / len(centres)
    ):
        fwhm = np.round(fwhm * 1000, 9)
    return tile, centres, fwhm


def _band_table(file: Member, bands: int) -> np.ndarray:
    """The columns of a table with a row for each band, but for a first one that numbers them."""
    table = text.read_numbers(file.local())
    if len(table) != bands:
        raise ProductError(f"{file} has {len(table)} rows for a cube of {bands} bands. Give one row a band.")
    is_numbered = table.shape[1] > 1 and table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all()
    return table[:, 1:] if is_numbered else table


def _divisors(file: Member, bands: int) -> np.ndarray:
    divisors = _band_table(file, bands)[:, 0]
    if not (divisors > 0).all():
        raise ProductError(
            f"{file} has no positive factor for band {np.argmin(divisors > 0) + 1}. "
            "Correct it, or set envi.scale."
        )
    return divisors
