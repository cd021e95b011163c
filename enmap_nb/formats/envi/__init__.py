"""ENVI headers and the flat binary files that they describe."""

import gzip
import math
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize

import numpy as np

from enmap_nb.errors import ProductError
from enmap_nb.formats import scratch
from enmap_nb.formats.archives import Member
from enmap_nb.formats.text import parse_number, read_text

DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
DATA_ENDINGS = ("", ".img", ".bsq", ".bil", ".bip", ".dat", ".raw", ".bin", ".envi", ".hyspex", ".sli")
# Any other ending may be that of a header's data, but for these.
_NOT_DATA = re.compile(
    r"hdr|txt|csv|xml|json|ya?ml|log|md|pdf|html?|png|jpe?g|bmp|gif|km[lz]|prj|wld|\w\w?w|sta|stx|enp|aux|ovr|rrd"
    r"|roi|evf|pts|gain|spc|nav|ini|bak|qml|md5|sha\d*|zip|tar|tgz|nc|h5|py|sh[px]?|dbf"
)
# Some programs fill up their last block. More than that means a wrong size or type in the header.
PADDING_BYTES = 512
# The order in the file of the axes band (0), line (1) and sample (2).
AXES = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}

_FIELD = re.compile(r"^([^=\n{};]+)=[ \t]*(\s*\{[^}]*\}?|.*)", re.MULTILINE)


@dataclass(frozen=True)
class Header:
    """The fields of a header, by lower-case key, without their braces. `name` is for messages."""

    name: str
    fields: Mapping[str, str]

    def strings(self, key: str) -> list[str]:
        return [item.strip() for item in self.fields.get(key, "").split(",") if item.strip()]

    def numbers(self, key: str) -> np.ndarray | None:
        text = self.fields.get(key, "")
        # In `376,86, 381,87` and `376,86; 381,87` the commas between digits are decimal.
        decimal_commas = "." not in text and re.search(r"\d,\d", text) and re.search(r"\d(, |;)", text)
        items = [item for item in re.split(r",?[\s;]+" if decimal_commas else r"[,;\s]+", text) if item]
        return np.array([self.parse(key, item) for item in items]) if items else None

    def number(self, key: str) -> float | None:
        return self.parse(key, self.fields[key]) if self.fields.get(key) else None

    def per_band(self, key: str) -> np.ndarray | None:
        values = self.numbers(key)
        if values is not None and len(values) != self.shape[0]:
            raise self.fault(f"lists {len(values)} values of {key!r} for {self.shape[0]} bands")
        return values

    @property
    def shape(self) -> tuple[int, int, int]:
        """Bands, lines and samples."""
        return self._integer("bands"), self._integer("lines"), self._integer("samples")

    @property
    def offset(self) -> int:
        return self._integer("header offset", default=0)

    @property
    def dtype(self) -> np.dtype:
        code = self._integer("data type")
        if code not in DATA_TYPES:
            raise self.fault(f"has data type {code}, which is not a type of real numbers")
        return np.dtype((">" if self._integer("byte order", default=0) else "<") + DATA_TYPES[code])

    @property
    def file_bytes(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    @property
    def interleave(self) -> str:
        interleave = self.fields.get("interleave", "bsq" if self.shape[0] == 1 else "")
        interleave = normalize("NFKC", interleave).lower().strip(" .;,")
        if interleave not in AXES:
            raise self.fault("states no interleave of bsq, bil or bip")
        return interleave

    def fault(self, what: str) -> ProductError:
        return ProductError(f"{self.name} {what}. Correct the header.")

    def parse(self, key: str, text: str) -> float:
        try:
            return parse_number(text)
        except ValueError:
            raise self.fault(f"has {text[:30]!r} in {key!r}, which is not a number") from None

    def _integer(self, key: str, default: int | None = None) -> int:
        value = self.number(key)
        if value is None and default is not None:
            return default
        if value is None or not 0 <= value < 2**53 or not value.is_integer():
            raise self.fault(f"has no whole number for {key!r}")
        return int(value)


def read_header(path: Path, name: str | None = None) -> Header:
    text = re.sub(r"(?m)^\s*;.*$", "", read_text(path).replace("\xa0", " "))
    if not text.lstrip().upper().startswith("ENVI"):
        raise ProductError(
            f"{name or path} is not an ENVI header: its first word must be ENVI. Check the file."
        )
    header = Header(name or str(path), fields := dict[str, str]())
    for key, value in _FIELD.findall(text):
        key, value = " ".join(key.lower().replace("_", " ").split()), value.strip()
        if value.startswith("{") and not value.endswith("}"):
            raise header.fault(f"is cut off, or lacks the closing brace of {key!r}")
        fields[key] = value.strip('"{} \t\n')
    return header


def data_names(header_name: str, names: Sequence[str]) -> list[str]:
    """Which of the file names in a folder may be the data file of a header, the likeliest first."""
    by_lower_case = {name.lower(): name for name in names}
    stem = header_name.lower().removesuffix(".hdr")
    usual = (stem + ending + packing for packing in ("", ".gz") for ending in DATA_ENDINGS)
    if found := next((by_lower_case[name] for name in usual if name in by_lower_case), None):
        return [found]
    endings = {name: name[len(stem) + 1 :] for name in by_lower_case if name.startswith(f"{stem}.")}
    return [
        by_lower_case[name]
        for name, ending in sorted(endings.items(), key=lambda item: item[1].startswith("tif"))
        if re.fullmatch(r"\w+(\.gz)?", ending)
        and not _NOT_DATA.fullmatch(ending.removesuffix(".gz"))
        and f"{name}.hdr" not in by_lower_case
    ]


def data_name(header_name: str, names: Sequence[str]) -> str | None:
    return next(iter(data_names(header_name, names)), None)


def data_file(header: Path) -> Path | None:
    """The data file beside a header on disk."""
    name = data_name(header.name, [file.name for file in header.parent.iterdir() if file.is_file()])
    return header.with_name(name) if name else None


def header_file(data: Path) -> Path | None:
    """The header beside a data file on disk."""
    plain = Path(data.name.removesuffix(".gz"))
    stems = (data.name, plain.name, plain.stem)
    beside = (data.parent / f"{stem}.{ending}" for stem in stems for ending in ("hdr", "HDR"))
    return next((header for header in beside if header.is_file()), None)


def is_gzipped(file: Member, header: Header) -> bool:
    """The content decides, since people unpack a file and keep its header."""
    with file.local().open("rb") as stream:
        starts_so = stream.read(3) == b"\x1f\x8b\x08"
        size = stream.seek(0, 2)
    return starts_so and (size != header.file_bytes or header.fields.get("file compression") == "1")


def gunzipped(file: Member, size: int) -> Path:
    """The content of a gzipped file that should hold `size` bytes, in the scratch folder."""

    def unpack(folder: Path) -> None:
        try:
            with gzip.open(file.local()) as source, (folder / "data").open("wb") as target:
                while target.tell() <= size + PADDING_BYTES and (block := source.read(2**20)):
                    target.write(block)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ProductError(f"{file} is cut off or damaged ({error}). Copy it again.") from error

    return scratch.cached(("gunzip", file.identity, size), unpack) / "data"


def map_data(path: Path, header: Header) -> np.ndarray:
    """`map_array` of the data file beside `path`, from which `header` was read."""
    data = data_file(path)
    if data and is_gzipped(Member(data), header):
        data = gunzipped(Member(data), header.file_bytes)
    if data is None or data.stat().st_size < header.file_bytes or not all(header.shape):
        raise ProductError(f"The data file of {path} is missing or cut off. Copy it again.")
    return map_array(data, header.dtype, header.shape, header.interleave, header.offset)


def map_array(
    path: Path, dtype: np.dtype, shape: Sequence[int], interleave: str, offset: int = 0
) -> np.ndarray:
    """A read-only view of a flat binary file as band, line, sample."""
    axes = AXES[interleave]
    stored = np.memmap(path, dtype, "r", offset, tuple(shape[axis] for axis in axes))
    return stored.transpose(np.argsort(axes))


def write_header(path: Path, fields: Mapping[str, object]) -> None:
    """Write fields; sequences go in braces. Text loses the characters that would end its field."""
    lines = ["ENVI"]
    for key, value in fields.items():
        if isinstance(value, list | tuple | np.ndarray):
            lines.append(f"{key} = {{{', '.join(map(_plain, value))}}}")
        else:
            lines.append(f"{key} = {_plain(value)}")
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")


def _plain(value: object) -> str:
    return re.sub(r"[{}\r\n]", " ", str(value))
