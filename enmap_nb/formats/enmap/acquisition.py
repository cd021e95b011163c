"""What DLR's XML knows that we do not compute: its verdict and figures, its kind of reflectance, and the
facts of the acquisition, which our products repeat."""

import copy
from typing import Any
from xml.etree.ElementTree import Element, ParseError, SubElement, tostring

import xarray as xr
from defusedxml import DefusedXmlException, ElementTree

from enmap_nb import records

ATTRIBUTE = "dlr_acquisition"
# DLR's figures below `specific/qualityFlag`: the attribute, and what the integers are divided by.
FIGURES = {
    "overallQuality": ("dlr_overall_quality", 1),
    "sceneAOT": ("dlr_aot550", 1000),
    "sceneWV": ("dlr_water_vapour_cm", 1000),
    "orthoRMSE": ("dlr_ortho_rmse", 1),
}

_DETECTOR_FLAGS = (
    "sensorLog processorLog overallQuality deadPixels defectivePixels generalArtifacts saturationCrosstalk "
    "stripingBanding qualityRadiometry smileIndication"
)
_DETECTOR_STATUS = (
    "{0}ProductStatus {0}DarkBeforeQuality {0}DarkAfterQuality numChannelsMissing missingChannelsList "
    "numChannelsDSHAIssue affectedDSHAIssueChannels"
)
_SPECIFIC = (
    "spatialCoverageOfDatatake instrumentStatus productQuality/screeningResult downlink auxDataVersion "
    "inputDatatake missionPhase receivingStations receivingDateTime imageID cyclogramType cyclogramVersion "
    "MCSequenceId macrocommandVersion acquisitionType acquisitionSubtype acquisitionMode compressionType "
    "datatakeStart datatakeStop numberOfTiles status orbitNo orbitType biomeType meanSlope processible"
)
# The elements that stay true however the pixels are processed.
CARRIED = (
    *(f"specific/{path}" for path in _SPECIFIC.split()),
    *(f"specific/qualityFlag/{tag}{key}" for key in ("VNIR", "SWIR") for tag in _DETECTOR_FLAGS.split()),
    *(
        f"specific/{key}ProductQuality/{tag}"
        for key in ("vnir", "swir")
        for tag in _DETECTOR_STATUS.format(key).split()
    ),
)
_WATER_PRODUCTS = {
    "normalized_rrs": "normalised water-leaving reflectance",
    "subsurface_re": "subsurface irradiance reflectance",
}


def element(root: Element, path: str) -> Element:
    """The element at a path, which is made if need be."""
    for tag in path.split("/"):
        child = root.find(tag)
        root = SubElement(root, tag) if child is None else child
    return root


def carried(root: Element) -> dict[str, str]:
    """The attribute that holds the XML's `CARRIED` elements, if it has any."""
    kept = Element(root.tag)
    _copy_carried(root, kept)
    for part in kept.iter():
        part.text, part.tail = (part.text or "").strip(), None
    return {ATTRIBUTE: tostring(kept, "unicode")} if len(kept) else {}


def put_carried(root: Element, tile: xr.Dataset) -> None:
    try:
        _copy_carried(ElementTree.fromstring(str(tile.attrs.get(ATTRIBUTE, "<none/>"))), root)
    except (ParseError, DefusedXmlException):
        return  # Someone's own attribute of that name, which DATASET.JSON keeps.


def _copy_carried(source: Element, target: Element) -> None:
    for path in CARRIED:
        if (found := source.find(path)) is not None:
            element(target, path.rpartition("/")[0]).append(copy.deepcopy(found))


def figures(root: Element) -> dict[str, Any]:
    """DLR's verdict, aerosol, water vapour and geolocation error. -999 and NA mean that there is none."""
    attrs: dict[str, Any] = {}
    for tag, (name, divisor) in FIGURES.items():
        try:
            value = float(root.findtext(f"specific/qualityFlag/{tag}") or "")
        except ValueError:
            continue
        if 0 <= value < 1e6:
            attrs[name] = int(value) if tag == "overallQuality" else value / divisor
    return attrs


def correction(root: Element) -> dict[str, str]:
    """The mode of one of DLR's L2A products and, for water, its options."""
    stated = (root.findtext("processing/correctionType") or "").lower()
    mode = next((mode for mode in ("combined", "water", "land") if mode in stated), None)
    attrs = {"correction_mode": mode} if mode else {}
    for name, tag in (("dlr_water_product", "waterReflectanceProduct"), ("dlr_water_type", "waterType")):
        text = (root.findtext(f"processing/{tag}") or "").strip()
        if mode in ("water", "combined") and text not in ("", "NA"):
            attrs[name] = text
    return attrs


def label_water(tile: xr.Dataset) -> xr.Dataset:
    """Over water, DLR's water and combined modes do not hold the reflectance of the surface."""
    mode = tile.attrs.get("correction_mode")
    if tile.attrs.get("producer") != "DLR" or mode not in ("water", "combined") or "reflectance" not in tile:
        return tile
    stated = tile.attrs.get("dlr_water_product", "")
    kind = _WATER_PRODUCTS.get(stated.lower(), f"water reflectance ({stated or 'kind not stated'})")
    name = kind if mode == "water" else f"surface reflectance over land, {kind} over water"
    cube = tile["reflectance"].variable.copy(deep=False)
    cube.attrs = {"long_name": name, "units": "1"}
    text = f"This is a product of DLR's {mode} mode: it holds {name}."
    return records.note(tile.assign(reflectance=cube), text, code="dlr_water_product", mode=mode, kind=kind)
