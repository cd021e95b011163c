"""Making a folder appear whole or not at all."""

import ctypes
import errno
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from enmap_nb.errors import OutputError
from enmap_nb.formats import scratch

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


@contextmanager
def staged_folder(folder: Path, *, replace: bool = False, needs_bytes: int = 0) -> Iterator[Path]:
    """Yield a hidden folder to fill, which becomes `folder` on success and is removed otherwise.

    What `folder` held is replaced only with `replace`, and only by a whole successor.
    """
    private = None
    try:
        _recover(folder)
        _check_free(folder, replace)
        folder.parent.mkdir(parents=True, exist_ok=True)
        private = scratch.private_folder(folder.parent, f".{folder.name}.partial")
        if needs_bytes > (free := shutil.disk_usage(private).free):
            raise OSError(
                errno.ENOSPC, f"it needs {needs_bytes / 1e6:.0f} MB and {free / 1e6:.0f} MB are free"
            )
        (stage := private / "new").mkdir()
        yield stage
        _check_free(folder, replace)
        _move_into_place(stage, folder, replace)
    except Exception as error:
        # GDAL's errors reach us under classes that rasterio does not export.
        if not isinstance(error, OSError) and type(error).__module__.partition(".")[0] != "rasterio":
            raise
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())
        number = error.errno if isinstance(error, OSError) else None  # GDAL numbers its errors otherwise
        denied = number in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR)
        remedy = (
            "Choose a folder that you may write to" if denied else "Free some space or choose another folder"
        )
        raise OutputError(f"{folder} cannot be written: {cause}. {remedy}.") from error
    finally:
        if private:
            shutil.rmtree(private, ignore_errors=True)


def _check_free(folder: Path, replace: bool) -> None:
    if folder.exists() and not (folder.is_dir() and (replace or not any(folder.iterdir()))):
        raise OutputError(f"{folder} already exists. Choose another folder, or ask to replace it.")


def _previous(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.previous")


def _recover(folder: Path) -> None:
    """Undo a replacement that was killed between its two renames."""
    if _previous(folder).exists() and not folder.exists():
        _previous(folder).rename(folder)
    shutil.rmtree(_previous(folder), ignore_errors=True)


def _move_into_place(stage: Path, folder: Path, replace: bool) -> None:
    if not (replace and folder.exists()):
        if folder.exists():
            folder.rmdir()
        stage.rename(folder)
    elif not _exchange(stage, folder):
        folder.rename(_previous(folder))
        try:
            stage.rename(folder)
        finally:
            _recover(folder)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if rename is None:
        return False
    return rename(_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE) == 0
