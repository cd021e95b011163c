"""The images in a folder, and which obs, loc, GLT and gain files go with which cube."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from enmap_nb.errors import ProductError
from enmap_nb.formats import envi
from enmap_nb.formats.archives import Member
from enmap_nb.formats.raster import images
from enmap_nb.formats.raster.images import Image

ROLES = {"obs": "obs", "loc": "loc", "igm": "loc", "glt": "glt"}
_ROLE_WORDS = {*ROLES, "rdn", "rad", "radiance", "rfl", "refl", "reflectance", "corr", "img", "ort"}
# JPL gives each product of one scene its own level, version and hash.
_PRODUCT_WORD = re.compile(r"l[12][ab]?|oe|v\d\w*|b\d{4}|(?!(19|20)\d{6})[0-9a-f]{8}")


@dataclass(frozen=True)
class Entry:
    """An image file and, for ENVI, its header. `data` is None where a header stands alone."""

    data: Member | None
    header: Member | None

    @property
    def files(self) -> tuple[Member, ...]:
        return tuple(file for file in (self.header, self.data) if file)

    @property
    def stem(self) -> str:
        ending = r"(\.(img|bsq|bil|bip|dat|raw|bin|tiff?))?(\.gz)?\.\w+$"
        return re.sub(ending, "", self.files[0].name, flags=re.IGNORECASE)

    @property
    def words(self) -> list[str]:
        return re.split(r"[\W_]+", self.stem.lower())

    @property
    def role(self) -> str | None:
        return next((ROLES[word] for word in reversed(self.words) if word in ROLES), None)

    def open_cube(self) -> Image:
        return images.open_cube(self._data(), self.header)

    def open_layers(self) -> Image:
        return images.open_image(self._data(), self.header, spectral=False)

    def _data(self) -> Member:
        if self.data is None:
            raise ProductError(
                f"{self.header} has no data file beside it. Put {self.stem}.img in its folder."
            )
        return self.data


def entries(folder: Sequence[Member]) -> list[Entry]:
    """The headers with their data, and the GeoTIFFs without a header."""
    by_name = {file.name: file for file in folder}
    found = [
        Entry(_best([by_name[data] for data in envi.data_names(name, list(by_name))], file), file)
        for name, file in by_name.items()
        if name.lower().endswith(".hdr")
    ]
    alone = set(folder) - {entry.data for entry in found}
    return found + [
        Entry(file, None) for file in sorted(alone) if file.name.lower().endswith(images.GDAL_ENDINGS)
    ]


def _best(candidates: list[Member], header: Member) -> Member | None:
    """Among files with unusual endings, the one of the header's size."""
    if len(candidates) > 1:
        try:
            size = envi.read_header(header.local()).file_bytes
            return min(candidates, key=lambda file: file.local().stat().st_size != size)
        except (ProductError, OSError):
            pass  # It shows when the cube is opened.
    return next(iter(candidates), None)


def declared(path: Path, parameter: str) -> Entry:
    """The image that a parameter names, by its header or by its data file."""
    if not path.is_file():
        raise ProductError(f"{path} is not a file. Give {parameter} an ENVI image, its header or a GeoTIFF.")
    if path.suffix.lower() == ".hdr":
        data = envi.data_file(path)
        return Entry(Member(data) if data else None, Member(path))
    header = envi.header_file(path)
    return Entry(Member(path), Member(header) if header else None)


def of_cube(cube: Entry, others: Sequence[Entry]) -> dict[str, list[Entry]]:
    """For each role, the images that go with a cube, the best match of names first."""
    beside = [other for other in others if _belongs(other.words, cube.words)]
    beside.sort(key=lambda other: -len(_scene_words(other.words)))
    scene = _scene_words(cube.words, versions=False)
    alike = [other for other in others if scene and _scene_words(other.words, versions=False) == scene]
    return {
        role: [one for one in beside if one.role == role] or [one for one in alike if one.role == role]
        for role in dict.fromkeys(ROLES.values())
    }


def gain_file(cube: Entry, folder: Sequence[Member]) -> Member | None:
    for file in folder:
        found = re.fullmatch(r"(.*)[._]gains?(\.txt)?", file.name.lower())
        if found and _belongs(re.split(r"[\W_]+", found[1]), cube.words):
            return file
    return None


def _scene_words(words: list[str], *, versions: bool = True) -> list[str]:
    return [
        word for word in words if word not in _ROLE_WORDS and (versions or not _PRODUCT_WORD.fullmatch(word))
    ]


def _belongs(companion: list[str], cube: list[str]) -> bool:
    """Names match once `rdn`, `obs` and the like are taken out; the cube's may go on with a version."""
    shared = _scene_words(companion)
    return _scene_words(cube)[: len(shared)] == shared
