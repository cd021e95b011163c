"""Single files for other programs: images, netCDF and Zarr stores, and tables."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from enmap_nb.errors import OutputError, ParameterError
from enmap_nb.formats import scratch

IMAGES = {
    "cog": (".cog.tif", "_cog.tif", ".cog"),
    "geotiff": (".tif", ".tiff"),
    "envi": (".bsq", ".img", ".dat", ".hdr", ".envi"),
    "netcdf": (".nc", ".nc4"),
    "zarr": (".zarr",),
}
TABLES = {"csv": (".csv",), "parquet": (".parquet", ".pq")}
_ALIASES = {"gtiff": "geotiff", "tif": "geotiff", "tiff": "geotiff", "bsq": "envi", "nc": "netcdf"}


def format_of(path: Path, given: str | None, *, is_table: bool = False) -> str:
    known = TABLES if is_table else IMAGES
    named = (kind for kind, endings in known.items() if path.name.lower().endswith(endings))
    kind = _ALIASES.get(given.lower(), given.lower()) if given else next(named, None)
    if kind is None or kind not in known:
        choices = ", ".join(f"{name} ({endings[0]})" for name, endings in known.items())
        raise ParameterError(
            f"{path}: {given or path.suffix or 'a name without an ending'} is no format for "
            f"{'a table' if is_table else 'an image'}. Choose one of {choices}."
        )
    return kind


def check_free(paths: Sequence[Path], *, replace: bool, remedy: str = "ask to replace it") -> None:
    for path in paths:
        if path.is_dir() and not any((path / name).is_file() for name in (".zgroup", "zarr.json")):
            raise OutputError(f"{path} is a folder. Give the name of a file.")
        if path.exists() and not replace:
            raise OutputError(f"{path} already exists. Choose another name, or {remedy}.")


@contextmanager
def staged(paths: Sequence[Path], *, replace: bool) -> Iterator[Path]:
    """Yield a hidden folder. On success, its files with the names of `paths` move to these."""
    folder = None
    try:
        check_free(paths, replace=replace)
        paths[0].parent.mkdir(parents=True, exist_ok=True)
        folder = scratch.private_folder(paths[0].parent, ".export")
        yield folder
        for path in paths:
            if path.is_dir():
                path.rename(folder / f"{path.name}.previous")
            (folder / path.name).replace(path)
        # GDAL would read the statistics and tags of the file that was there before.
        Path(f"{paths[0]}.aux.xml").unlink(missing_ok=True)
    except Exception as error:
        if not isinstance(error, OSError) and type(error).__module__.partition(".")[0] != "rasterio":
            raise
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise OutputError(
            f"{paths[0]} cannot be written: {cause}. Check the folder's rights and free space."
        ) from error
    finally:
        if folder:
            shutil.rmtree(folder, ignore_errors=True)
