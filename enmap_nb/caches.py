"""Makes numba's cache of compiled code usable, before any module asks for it. It imports nothing heavy."""

import os
import pickle
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

PACKAGE = Path(__file__).parent
VARIABLE = "NUMBA_CACHE_DIR"


def prepare() -> None:
    """Give numba a folder if the installation is read-only, and remove the entries that are cut off."""
    chosen = os.environ.get(VARIABLE)
    if not (chosen and _is_writable(Path(chosen))):
        chosen = None if _is_writable(PACKAGE / "__pycache__") else _redirect()
    with suppress(OSError):
        for entry in Path(chosen).glob("*_*/*.nb[ic]") if chosen else PACKAGE.rglob("*.nb[ic]"):
            _remove_if_cut_off(entry)


def _redirect() -> str:
    from enmap_nb.settings import cache_folder

    folder = cache_folder() / "numba"
    if not _is_writable(folder):
        folder = _own_temporary_folder()
    os.environ[VARIABLE] = str(folder)  # the notebooks' kernels inherit it
    if numba := sys.modules.get("numba"):
        numba.core.config.reload_config()
    return str(folder)


def _own_temporary_folder() -> Path:
    """One that later runs find again. The cache holds code, so nobody else may be able to write there."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"enmap-nb-numba-{os.getuid()}")
        with suppress(OSError):
            folder.mkdir(mode=0o700, exist_ok=True)
            status = folder.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                return folder
    return Path(tempfile.mkdtemp(prefix="enmap-nb-numba-"))


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _remove_if_cut_off(entry: Path) -> None:
    """A crash or a full disk leaves such files, and numba would fail on them in every later run."""
    with suppress(OSError):
        with entry.open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
            is_whole = file.read() == pickle.STOP
        if not is_whole:
            entry.unlink()
