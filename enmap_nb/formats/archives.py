"""Files in folders and in nested zip and tar archives, behind one type, with the limits on archives."""

import gzip
import json
import os
import re
import shutil
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from io import BufferedIOBase
from pathlib import Path, PurePosixPath
from typing import IO, cast

from enmap_nb.errors import ProductError
from enmap_nb.formats import scratch
from enmap_nb.settings import is_utf8

# An order of 34 tiles has about 600 files and 30 GB, two archives deep.
MAX_MEMBERS = 20_000
MAX_NESTING = 3
MAX_FILE_BYTES = 16 * 10**9
MAX_TOTAL_BYTES = 300 * 10**9
# Imagery packs by a factor of 2 to 5. Small archives are exempt, since masks pack far better.
MAX_PACKING_RATIO = 100
RATIO_APPLIES_FROM_BYTES = 3 * 10**9

_ARCHIVE_ENDINGS = (".zip", ".tar", ".tar.gz", ".tgz")
_COPY_BYTES = 2**20
# Windows allows a path 260 characters. DLR's file names have up to 110, and are kept.
_MAX_NAME_BYTES = 120
_INDEX = "index.json"

OnError = Callable[[Path, ProductError], None]


@dataclass(frozen=True, order=True)
class Member:
    """A file on disk (`origin`), or a file in it, named by one path for each level of archive."""

    origin: Path
    inside: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "/".join([str(self.origin), *self.inside])

    @property
    def name(self) -> str:
        return PurePosixPath(self.inside[-1]).name if self.inside else self.origin.name

    @property
    def folder(self) -> str:
        return str(self)[: -len(self.name) - 1]

    @property
    def is_archive(self) -> bool:
        return self.name.lower().endswith(_ARCHIVE_ENDINGS)

    @property
    def identity(self) -> tuple[object, ...]:
        """Changes when the file does."""
        with _reading(self):
            status = self.origin.stat()
        return str(self.origin), self.inside, status.st_size, status.st_mtime_ns

    def local(self) -> Path:
        """A path on disk; a file in an archive is unpacked into the scratch folder on first use."""
        if not self.inside:
            if is_utf8(self.origin):
                return self.origin
            # GDAL and netCDF cannot open such a path.
            return scratch.cached(self.identity, partial(_link, self.origin)) / _short(self.name)
        archive = Member(self.origin, self.inside[:-1])
        if not _is_zip(archive):
            return _tar_files(_unpacked_tar(archive))[self.inside[-1]]
        return scratch.cached(self.identity, partial(self._unzip, archive)) / _short(self.name)

    def _unzip(self, archive: "Member", folder: Path) -> None:
        with _reading(archive), zipfile.ZipFile(archive.local()) as opened:
            entry = next(
                item for item in opened.infolist() if _safe(item.filename, archive) == self.inside[-1]
            )
            with opened.open(entry) as source:
                _copy(source, folder / _short(self.name), entry.file_size)


def _short(name: str) -> str:
    """The name, or if it is long or some system cannot take it, a stand-in with the same ending."""
    if is_utf8(name) and len(name.encode()) <= _MAX_NAME_BYTES and not re.search(r'[<>:"|?*]', name):
        return name
    stem = re.sub(r"\.[A-Za-z0-9]{1,8}$", "", name)
    return f"{zlib.crc32(os.fsencode(stem)):08x}{name.removeprefix(stem)}"


def _link(file: Path, folder: Path) -> None:
    (folder / _short(file.name)).symlink_to(file.absolute())


def is_clutter(name: str) -> bool:
    """What operating systems, GDAL and unfinished runs leave beside the data."""
    return name.startswith(".") or name == "__MACOSX" or name.lower().endswith((".aux.xml", ".ovr"))


def list_files(path: Path, on_error: OnError | None = None) -> list[Member]:
    """Every file in or below a folder or an archive, archives in them included.

    With `on_error`, a bad archive in a folder is reported to it and passed over.
    """
    if not path.is_dir():
        return list(_expand(Member(path), _Budget(path)))
    files: list[Member] = []
    for file in files_below(path):
        try:
            files += list(_expand(Member(file), _Budget(file)))
        except ProductError as error:
            if on_error is None:
                raise
            on_error(file, error)
    return files


def files_below(top: Path) -> Iterator[Path]:
    """Without clutter, in order, and each folder's own first. Links are followed, but not in circles."""
    visited = set()
    for folder, subfolders, names in os.walk(top, followlinks=True):
        visited.add(os.path.realpath(folder))
        subfolders[:] = sorted(
            name
            for name in subfolders
            if not is_clutter(name) and os.path.realpath(Path(folder, name)) not in visited
        )
        yield from sorted(Path(folder, name) for name in names if not is_clutter(name))


class _Budget:
    """Counts what an archive and those in it would unpack to."""

    def __init__(self, path: Path) -> None:
        self.path, self.members, self.size = path, 0, 0

    def spend(self, size: int, members: int = 1) -> None:
        self.members += members
        self.size += size
        if self.members > MAX_MEMBERS:
            raise self.exceeded(f"has more than {MAX_MEMBERS} members")
        if size > MAX_FILE_BYTES:
            raise self.exceeded(f"holds a file of more than {MAX_FILE_BYTES // 10**9} GB")
        if self.size > MAX_TOTAL_BYTES:
            raise self.exceeded(f"unpacks to more than {MAX_TOTAL_BYTES // 10**9} GB")
        if self.size > RATIO_APPLIES_FROM_BYTES and self.size > MAX_PACKING_RATIO * self.path.stat().st_size:
            raise self.exceeded(f"unpacks to more than {MAX_PACKING_RATIO} times its size")

    def exceeded(self, what: str) -> ProductError:
        return ProductError(
            f"{self.path} {what}, which is over the limit. If you trust it, unpack it yourself."
        )


def _expand(file: Member, budget: _Budget) -> Iterator[Member]:
    if not file.is_archive:
        yield file
        return
    if len(file.inside) >= MAX_NESTING:
        raise budget.exceeded(f"nests archives more than {MAX_NESTING} deep")
    entries = _zip_entries(file, budget) if _is_zip(file) else _tar_entries(file)
    for _, size in entries:
        budget.spend(size)
    for name in sorted({name for name, _ in entries}):
        if not any(map(is_clutter, name.split("/"))):
            yield from _expand(Member(file.origin, (*file.inside, name)), budget)


def _is_zip(archive: Member) -> bool:
    return archive.name.lower().endswith(".zip")


def _zip_entries(archive: Member, budget: _Budget) -> list[tuple[str, int]]:
    with _reading(archive), archive.local().open("rb") as file:
        # zipfile loads the whole directory, so its size is looked up in the end record first.
        file.seek(max(file.seek(0, os.SEEK_END) - 2**16 - 22, 0))
        _, found, record = file.read().rpartition(b"PK\x05\x06")
        if found and len(record) >= 18:
            members, directory_bytes = struct.unpack("<HI", record[6:12])
            if members > MAX_MEMBERS or directory_bytes > 1000 * MAX_MEMBERS:
                raise budget.exceeded(f"has more than {MAX_MEMBERS} members")
        with zipfile.ZipFile(file) as opened:
            entries = [entry for entry in opened.infolist() if not entry.filename.endswith(("/", "\\"))]
    return [(_safe(entry.filename, archive), entry.file_size) for entry in entries]


def _tar_entries(archive: Member) -> list[tuple[str, int]]:
    return [(name, path.stat().st_size) for name, path in _tar_files(_unpacked_tar(archive)).items()]


@lru_cache(64)
def _tar_files(folder: Path) -> dict[str, Path]:
    """The files of an unpacked tar, by their names in it."""
    index = json.loads((folder / _INDEX).read_text(encoding="ascii"))
    return {name: folder / short for name, short in index.items()}


class _TarStream:
    """Keeps tarfile from loading a giant header, and remembers the last block that it read."""

    def __init__(self, file: BufferedIOBase) -> None:
        self._file, self.seek, self.tell, self.last = file, file.seek, file.tell, b""

    def read(self, size: int) -> bytes:
        if not 0 <= size <= 4 * _COPY_BYTES:
            raise tarfile.ReadError("oversized header")
        self.last = self._file.read(size)
        return self.last


def _unpacked_tar(archive: Member) -> Path:
    """A tar has no directory and, if compressed, no random access: it is unpacked whole, in one pass.

    An order's folders have long names, so each becomes a number. Files of one folder stay together.
    """

    def unpack(folder: Path) -> None:
        budget = _Budget(archive.origin)
        numbers: dict[str, int] = {}
        index = {}
        with _reading(archive), archive.local().open("rb") as file:
            # Browsers unpack downloads without renaming them, so the content decides.
            plain = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            stream = _TarStream(plain)
            with tarfile.open(fileobj=cast(IO[bytes], stream), mode="r:") as opened:
                for entry in opened:
                    budget.spend(entry.size)
                    name = _safe(entry.name, archive)
                    if entry.isfile() and (source := opened.extractfile(entry)):
                        parent, _, last = name.rpartition("/")
                        index[name] = f"{numbers.setdefault(parent, len(numbers))}/{_short(last)}"
                        _copy(source, folder / index[name], entry.size)
            if stream.last != bytes(tarfile.BLOCKSIZE):
                raise EOFError("it has no end mark")
            plain.read(_COPY_BYTES)  # Reaching the end makes gzip compare its checksum.
        (folder / _INDEX).write_text(json.dumps(index), encoding="ascii")

    return scratch.cached(archive.identity, unpack)


def _safe(name: str, archive: Member) -> str:
    path = PurePosixPath(name.replace("\\", "/"))
    if path.is_absolute() or ".." in path.parts or any(re.match(r"[A-Za-z]:", part) for part in path.parts):
        raise ProductError(
            f"{archive} holds {name[:80]!r}, which points outside the archive. Get it again from its source."
        )
    return path.as_posix()


def _copy(source: IO[bytes], target: Path, size: int) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if size > shutil.disk_usage(target.parent).free:
        raise scratch.no_room(f"{target.name} needs {size / 1e6:.0f} MB")
    with target.open("wb", buffering=0) as copy:
        while block := memoryview(source.read(_COPY_BYTES)):
            try:
                while block:
                    block = block[copy.write(block) :]
            except OSError as error:
                raise scratch.no_room(str(error.strerror)) from error


@contextmanager
def _reading(file: Member) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise ProductError(f"{file} is cut off or damaged ({error}). Download it again.") from error
    except (NotImplementedError, RuntimeError) as error:
        raise ProductError(
            f"{file} is encrypted or packed by an unusual method. Unpack it yourself and give the folder."
        ) from error
    except OSError as error:
        raise ProductError(
            f"{file} cannot be read: {error.strerror}. Check the path and its rights."
        ) from error
