"""Temporary folders: the scratch space for unpacked inputs, and leftovers of killed runs."""

import atexit
import hashlib
import os
import re
import shutil
import socket
import tempfile
import threading
import uuid
import weakref
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from enmap_nb.errors import OutputError

VARIABLE = "ENMAP_NB_SCRATCH"
# Set by the process that made a scratch folder, so that its notebooks and workers unpack nothing again.
_SHARED = "ENMAP_NB_SCRATCH_OF_RUN"

_guard = threading.Lock()
_locks: dict[str, threading.Lock] = defaultdict(threading.Lock)


def private_folder(parent: Path, prefix: str) -> Path:
    """A new folder that names this process, after removing those of processes that no longer run."""
    import psutil

    host = hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]
    pattern = re.compile(rf"{re.escape(prefix)}-{host}-(\d+)-\w+")
    for folder in parent.iterdir():
        if (owner := pattern.fullmatch(folder.name)) and not psutil.pid_exists(int(owner[1])):
            shutil.rmtree(folder, ignore_errors=True)
    return Path(tempfile.mkdtemp(prefix=f"{prefix}-{host}-{os.getpid()}-", dir=parent))


def _root() -> Path:
    with _guard:
        if not Path(os.environ.get(_SHARED) or os.devnull).is_dir():
            folder = private_folder(_parent(), "enmap-nb")
            atexit.register(_remove, folder, os.getpid())
            os.environ[_SHARED] = str(folder)
        return Path(os.environ[_SHARED])


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked child inherits the exit handler.
        shutil.rmtree(folder, ignore_errors=True)


def _parent() -> Path:
    return Path(os.environ.get(VARIABLE) or tempfile.gettempdir())


def cached(key: object, make: Callable[[Path], None]) -> Path:
    """The scratch folder that `make` fills, once for each `key`. It goes when the run ends."""
    name = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
    with _guard:
        lock = _locks[name]
    try:
        with lock:
            folder = _root() / name
            if not folder.exists():
                _fill(folder, make)
            return folder
    except OSError as error:
        raise no_room(error.strerror or str(error)) from error


def file_of(owner: object, kind: str, ending: str = "") -> Path:
    """The path for a new scratch file, which goes when its `owner` does."""
    path = cached(kind, lambda folder: None) / f"{uuid.uuid4().hex}{ending}"
    weakref.finalize(owner, path.unlink, missing_ok=True)
    return path


def _fill(folder: Path, make: Callable[[Path], None]) -> None:
    partial = Path(tempfile.mkdtemp(prefix=f".{folder.name}-", dir=folder.parent))
    try:
        make(partial)
        partial.rename(folder)
    except OSError:
        if not folder.exists():  # Otherwise another worker finished first.
            raise
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def no_room(cause: str) -> OutputError:
    return OutputError(
        f"The input cannot be unpacked in {_parent()}: {cause}. Set {VARIABLE} to a folder with free space."
    )
