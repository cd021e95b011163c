"""The files in a download, under the names by which GDAL reads them without unpacking."""

import re
import tarfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO

from enmap_nb.errors import ProductError
from enmap_nb.formats.archives import MAX_MEMBERS, MAX_NESTING, Member, files_below, is_clutter


def files_in(path: Path) -> list[PurePosixPath]:
    """A file itself, or those in and below a folder or an archive. A folder's own files come first."""
    path = path.absolute()
    if not path.is_dir():
        return _expanded(path)
    return [inner for file in files_below(path) for inner in _expanded(file)]


def origin(file: PurePosixPath | Path) -> Path:
    """The file on disk that holds one of `files_in`."""
    archive = re.match(
        r"(?:/vsi(?:zip|tar)/\{)+(.*?\.(?:zip|tar|tar\.gz|tgz))\}/", file.as_posix(), re.IGNORECASE
    )
    return Path(archive[1] if archive else file)


def _expanded(path: Path) -> list[PurePosixPath]:
    if not Member(path).is_archive:
        return [PurePosixPath(path.as_posix())]
    try:
        with path.open("rb") as stream:
            return _members(path.as_posix(), stream, MAX_NESTING)
    except (
        zipfile.BadZipFile,
        tarfile.TarError,
        EOFError,
        zlib.error,
        RuntimeError,
        NotImplementedError,
    ) as error:
        raise ProductError(
            f"{path} is a damaged archive. Download it again, or unpack it yourself."
        ) from error
    except OSError as error:
        raise ProductError(f"{path} cannot be read: {error.strerror or error}. Check the path.") from error


def _members(archive: str, stream: IO[bytes], depth: int) -> list[PurePosixPath]:
    is_zip = archive.lower().endswith(".zip")
    prefix = f"/vsi{'zip' if is_zip else 'tar'}/{{{archive}}}"
    found: list[PurePosixPath] = []
    with zipfile.ZipFile(stream) if is_zip else tarfile.open(fileobj=stream) as opened:
        names = opened.namelist() if isinstance(opened, zipfile.ZipFile) else opened.getnames()
        for name in sorted(names):
            inner = PurePosixPath(prefix, name.replace("\\", "/").lstrip("/"))
            if any(map(is_clutter, PurePosixPath(name).parts)):
                continue
            if depth > 1 and Member(Path(name)).is_archive:
                nested = (
                    opened.open(name) if isinstance(opened, zipfile.ZipFile) else opened.extractfile(name)
                )
                found += _members(str(inner), nested, depth - 1) if nested else []
            elif (
                inner.suffix.lower() != ".vrt"
            ):  # It could point anywhere, and its tiles are found without it.
                found.append(inner)
            if len(found) > MAX_MEMBERS:
                raise ProductError(f"{archive} has more than {MAX_MEMBERS} members. Unpack what is needed.")
    return found
