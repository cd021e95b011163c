"""Wavelengths and other lists with a value for each band, wherever programs put them."""

import re
from collections.abc import Sequence

import numpy as np
import rasterio

from enmap_nb.errors import ProductError
from enmap_nb.formats import envi

PerBand = dict[str, np.ndarray]

_HEADER_KEYS = {
    "wavelength": "wavelength",
    "fwhm": "fwhm",
    "bbl": "bbl",
    "gain": "data gain values",
    "offset": "data offset values",
}
_TAG_KEYS = {
    "wavelength": r"((cent(ral|er|re)|band) )?wavelengths?( (nm|um|cent(er|re)s?))?",
    "fwhm": r"(fwhms?|band ?widths?|full width half max)( (nm|um))?",
    "bbl": r"bbl|good (band|wavelengths)",
}
_NOT_METADATA = ("IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS", "RPC")


def of_header(header: envi.Header, *, strict: bool = True) -> PerBand:
    """The lists in an ENVI header. One of the wrong length is a fault if `strict`, and else left out."""
    found = {}
    for name, key in _HEADER_KEYS.items():
        try:
            if (values := header.per_band(key)) is not None:
                found[name] = values
        except ProductError:
            if strict:
                raise
    return _in_names(header.strings("band names"), header.shape[0]) | found


def of_bands(source: rasterio.DatasetReader) -> PerBand:
    """From the bands' plain tags and descriptions, which is quick."""
    return _in_names(source.descriptions, source.count) | _in_domain(source, None)


def everywhere(source: rasterio.DatasetReader) -> PerBand:
    """From all of GDAL's domains, of the bands and of the dataset. The bands' plain tags come first."""
    found: PerBand = {}
    for key, text in fields(source).items():
        for name, pattern in _TAG_KEYS.items():
            if re.fullmatch(pattern, key):
                values = _numbers(re.split(r"[,;\s]+", text.strip("[]() ")))
                found |= {name: values} if values is not None and len(values) == source.count else {}
    for domain in _domains(source.tag_namespaces(1)):
        found |= _in_domain(source, domain)
    return _in_names(source.descriptions, source.count) | found | _in_domain(source, None)


def fields(source: rasterio.DatasetReader) -> dict[str, str]:
    """The dataset's tags of all domains, as an ENVI header would have them."""
    return {
        _key(key): value.strip().strip("{}").strip()
        for domain in (*_domains(source.tag_namespaces()), None)
        for key, value in source.tags(ns=domain).items()
    }


def _domains(names: Sequence[str]) -> list[str]:
    return [name for name in names if name not in _NOT_METADATA and ":" not in name]


def _key(key: str) -> str:
    return key.lower().replace("_", " ")


def _in_domain(source: rasterio.DatasetReader, domain: str | None) -> PerBand:
    found: PerBand = {}
    first = source.tags(1, ns=domain)
    for name, pattern in _TAG_KEYS.items():
        if key := next((key for key in first if re.fullmatch(pattern, _key(key))), None):
            values = _numbers([source.get_tag_item(key, domain, band) or "" for band in source.indexes])
            found |= {} if values is None else {name: values}
    return found


def _numbers(texts: Sequence[str]) -> np.ndarray | None:
    found = [re.fullmatch(r"\s*(\d+\.?\d*(?:[eE][-+]?\d+)?)\s*[^\W\d]*\s*", text) for text in texts]
    return np.array([float(match[1]) for match in found if match]) if all(found) else None


def _in_names(names: Sequence[str | None], count: int) -> PerBand:
    """Band names such as `376.44 Nanometers` are the only wavelengths that some programs write."""
    pattern = re.compile(r"(\d+\.?\d*) *(?:nanomet|nm|micromet|micron|[uµμ]m)", re.IGNORECASE)
    found = [float(match[1]) for name in names if (match := pattern.search(name or ""))]
    return {"wavelength": np.array(found)} if len(found) == count else {}
