"""What identifies an input: its files, their contents for the history, and stamps that tell a change."""

import hashlib
import json
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from enmap_nb.errors import ProductError
from enmap_nb.formats import envi

# What lies beside a raster and changes its meaning, under its name or under its stem.
_SIDECARS = (".hdr", ".aux.xml", ".prj", ".msk", ".tfw", ".tifw", ".j2w", ".jgw", ".pgw", ".wld")
# A product's metadata stands for the files in and below its folder that start like it.
_METADATA = re.compile(r"(?i)(.*)(?:MTL\.(?:TXT|XML|JSON)|METADATA\.XML)|MTD_\w+\.XML|MANIFEST\.SAFE")
_SAMPLES, _SAMPLE_BYTES = 8, 2**14


def files_of(datasets: Iterable[Path], *, ask_gdal: bool = True) -> list[Path]:
    """Every file that some files or folders consist of: also headers, sidecars and the sources of a VRT.

    ask_gdal : false for the files of a product, which its reader has listed already
    """
    found: dict[str, Path] = {}
    listing = cache(_by_lower_name)

    def add(path: Path, ask: bool) -> None:
        if os.path.normpath(path.absolute()) in found:
            return
        found[os.path.normpath(path.absolute())] = path
        names = [start + ending for ending in _SIDECARS for start in (path.name, path.stem)]
        if path.suffix.lower() == ".hdr":
            names = [envi.data_name(path.name, [file.name for file in listing(path.parent).values()]) or ""]
        for name in names:
            if beside := listing(path.parent).get(name.lower()):
                found.setdefault(os.path.normpath(beside.absolute()), beside)
        if ask or path.suffix.lower() == ".vrt":
            for part in _known_to_gdal(path):
                add(part, False)

    for dataset in datasets:
        files = _below(dataset) if dataset.is_dir() else [dataset]
        if ask_gdal and (product := _METADATA.fullmatch(dataset.name)):
            files += [file for file in _below(dataset.parent) if file.name.startswith(product[1] or "")]
        for file in files:
            add(file, ask_gdal and file == dataset)
    return list(found.values())


def checksum(dataset: Path, files: Sequence[Path] | None = None) -> str:
    """SHA-256 of a file; for a folder or a dataset of several `files`, of their names and checksums."""
    files = files_of([dataset]) if files is None else files
    if list(files) == [dataset]:
        with _reading(dataset), dataset.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    top = dataset if dataset.is_dir() else dataset.parent
    sums: dict[str, str] = {}
    for file in files:
        name = file.relative_to(top).as_posix() if file.is_relative_to(top) else file.name
        sums[name] = sums.get(name, "") + checksum(file, [file])
    return digest(sums)


def stamp(files: Iterable[Path]) -> list[tuple[str, int, str, int]]:
    """Names, sizes, samples of the contents and times of change."""
    stamps = []
    for file in files:
        with _reading(file):
            stamps.append((file.name, *sample(file), file.stat().st_mtime_ns))
    return stamps


def sample(file: Path) -> tuple[int, str]:
    """A file's size, and a hash of pieces spread over it. They cover a header whole."""
    size, hashed = file.stat().st_size, hashlib.sha256()
    with file.open("rb") as stream:
        for start in range(0, size, max(_SAMPLE_BYTES, size // _SAMPLES)):
            stream.seek(start)
            hashed.update(stream.read(_SAMPLE_BYTES))
    return size, hashed.hexdigest()[:16]


def digest(value: object) -> str:
    """SHA-256 of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


class Watch:
    """Notices an input that changes or vanishes during a run. Pixels are read late, so they would mix."""

    def __init__(self, files: Iterable[Path] = ()) -> None:
        self._files: dict[Path, tuple[object, object]] = {}
        self.add(files)

    def add(self, files: Iterable[Path]) -> None:
        """Take these files as they are now."""
        for file in files:
            with _reading(file):
                self._files[file] = _status(file), stamp([file])

    def check(self) -> None:
        for file, (status, stamped) in self._files.items():
            if not file.exists():
                raise ProductError(
                    f"{file} vanished while it was in use. Put it back, and run again from the start."
                )
            # The status also changes with a file's rights or links, which do no harm.
            if _status(file) != status and stamp([file]) != stamped:
                raise ProductError(
                    f"{file} changed while it was in use. Let it rest, and run again from the start."
                )

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """If the block fails and an input has changed, that is given as the cause."""
        try:
            yield
        except Exception:
            self.check()
            raise


def _status(file: Path) -> tuple[int, ...]:
    status = file.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _by_lower_name(folder: Path) -> dict[str, Path]:
    try:
        return {entry.name.lower(): folder / entry.name for entry in os.scandir(folder) if entry.is_file()}
    except OSError:
        return {}


def _below(top: Path) -> list[Path]:
    """Links are followed, as the readers do. Hidden files belong to the system."""
    files, visited = [], set()
    for folder, subfolders, names in os.walk(top, followlinks=True):
        visited.add(os.path.realpath(folder))
        subfolders[:] = [
            name
            for name in subfolders
            if name[0] != "." and os.path.realpath(Path(folder, name)) not in visited
        ]
        files += [Path(folder, name) for name in names if name[0] != "."]
    return sorted(file for file in files if file.is_file())


def _known_to_gdal(path: Path) -> list[Path]:
    import rasterio

    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path.absolute()) as raster:
            names = raster.files
    except (rasterio.errors.RasterioError, ValueError):
        return []  # It is no raster, which is for its reader to judge.
    # A source such as /vsizip/{tiles.zip}/a.tif lies in the first file along its path.
    parts = [Path(re.sub(r"^(?:/vsi(?:zip|tar|gzip)/)+(?:\{(.*)\})?", r"\1", name)) for name in names]
    return [file for part in parts for file in (part, *part.parents) if file.is_file()]


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ProductError(
            f"{file} cannot be read: {error.strerror}. Check the path and its rights."
        ) from None
