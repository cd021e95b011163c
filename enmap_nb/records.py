"""What a tile says about itself: findings for the reader, and the provenance for the product's history."""

import json
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np
import xarray as xr

from enmap_nb.errors import ParameterError

Severity = Literal["note", "warning"]

# The attributes that list the findings' sentences, as release 0.1.0 had them.
SENTENCES: Mapping[Severity, str] = {"warning": "warnings", "note": "notes"}
NESTED = ("provenance", "quality")
UNCLASSIFIED = "unclassified"
# In the provenance: what the stages since the last stored product were given, and their names.
ARGUMENTS, STAGES = "arguments", "stages"


@dataclass(frozen=True)
class Finding:
    """Something that a step assumed, chose or doubts. Programs go by `code`; sentences may be reworded."""

    code: str
    severity: Severity
    """A `note` records an assumption or a choice; a `warning` is a reason to doubt the result."""
    message: str
    values: dict[str, Any] = field(default_factory=dict, hash=False)
    """The numbers behind the sentence, by name."""

    def __str__(self) -> str:
        return self.message


class Nested(dict[str, Any]):
    """An attribute that programs read as a dict, and that netCDF stores as JSON text."""

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return np.array(_as_json(self))


# xarray lets scalars alone through to netCDF, and `tile.attrs["quality"]["rating"]` must keep working.
numbers.Number.register(Nested)


def findings(tile: xr.Dataset | Iterable[xr.Dataset]) -> list[Finding]:
    """The findings of a tile or of several, each once, warnings first.

    Sentences that were stored without a record, as by release 0.1.0, have the code `unclassified`.
    """
    is_several = isinstance(tile, Iterable) and not isinstance(tile, xr.Dataset | xr.DataArray)
    tiles: list[Any] = list(tile) if is_several else [tile]
    if not all(isinstance(one, xr.Dataset) for one in tiles):
        raise ParameterError(
            f"findings takes a whole tile or a list of tiles, and got {type(tile).__name__}. "
            "Give the xarray.Dataset, as from correct_atmosphere or open_product."
        )
    found = dict.fromkeys(finding for one in tiles for finding in _listed(one.attrs))
    return sorted(found, key=lambda finding: finding.severity != "warning")


def has_finding(tile: xr.Dataset, code: str) -> bool:
    return any(finding.code == code for finding in _listed(tile.attrs))


def note(tile: xr.Dataset, text: str, *, code: str = UNCLASSIFIED, **values: object) -> xr.Dataset:
    """Record an assumption or a choice; the report and the product's history show it."""
    return add_findings(tile, [Finding(code, "note", text, values)])


def warn(tile: xr.Dataset, text: str, *, code: str = UNCLASSIFIED, **values: object) -> xr.Dataset:
    """Record a reason to doubt the result; it stands at the top of the report and lowers the rating."""
    return add_findings(tile, [Finding(code, "warning", text, values)])


def add_findings(tile: xr.Dataset, new: Iterable[Finding]) -> xr.Dataset:
    return tile.assign_attrs(finding_attrs([*_listed(tile.attrs), *new]))


def withdraw(tile: xr.Dataset, *codes: str) -> xr.Dataset:
    """Take back findings that a later step has settled."""
    return tile.assign_attrs(finding_attrs(found for found in _listed(tile.attrs) if found.code not in codes))


def finding_attrs(found: Iterable[Finding]) -> dict[str, Any]:
    """The attributes that hold these findings: the records as JSON text, and the lists of sentences."""
    once = list({(finding.severity, finding.message): finding for finding in found}.values())
    sentences = {
        key: [one.message for one in once if one.severity == kind] for kind, key in SENTENCES.items()
    }
    return {"findings": _as_json([asdict(finding) for finding in once]), **sentences}


def record(tile: xr.Dataset, **entries: object) -> xr.Dataset:
    """Add entries to the provenance, which goes into the product's history."""
    return tile.assign_attrs(provenance=Nested({**provenance(tile), **entries}))


def provenance(tile: xr.Dataset) -> dict[str, Any]:
    return _nested(tile.attrs.get("provenance", {}))


def for_history(tile: xr.Dataset) -> xr.Dataset:
    """The tile as a product stores it: what its stages really got outranks the parameters of its job."""
    entries = provenance(tile)
    if entries.pop(STAGES, None) is None and ARGUMENTS not in entries:
        return tidy(tile)
    entries["parameters"] = dict(
        sorted({**entries.get("parameters", {}), **entries.pop(ARGUMENTS, {})}.items())
    )
    return tidy(tile.assign_attrs(provenance=entries))


def tidy(tile: xr.Dataset) -> xr.Dataset:
    """The tile with its findings and nested attributes in their usual form, which netCDF does not keep."""
    nested = {key: _nested(tile.attrs[key]) for key in NESTED if key in tile.attrs}
    return tile.assign_attrs(finding_attrs(_listed(tile.attrs)) | nested)


def _listed(attrs: Mapping[Any, Any]) -> list[Finding]:
    """The lists of sentences rule, since programs may append to them."""
    coded = {(one["severity"], one["message"]): one for one in json.loads(attrs.get("findings", "[]"))}
    listed = []
    for severity, key in SENTENCES.items():
        for text in np.atleast_1d(attrs.get(key, [])).tolist():  # netCDF gives a list of one back as text
            known = coded.get((severity, text))
            listed.append(Finding(**known) if known else Finding(UNCLASSIFIED, severity, text))
    return listed


def _nested(value: Mapping[str, Any] | str) -> Nested:
    return Nested(json.loads(value) if isinstance(value, str) else value)


def _as_json(content: object) -> str:
    return json.dumps(
        content, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value)
    )
