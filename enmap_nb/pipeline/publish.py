"""Puts a level's results in place only once they are whole.

A notebook writes into a hidden folder. When it has succeeded, one rename marks that folder as ready, and
its contents are moved into place. A run that is killed before the rename has changed nothing, and the next
run finishes the moves of one that is killed after it.
"""

import errno
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from enmap_nb.errors import EnmapError, OutputError
from enmap_nb.settings import require_utf8

WORK = ".enmap-nb"
REPORTS = "reports"
# In a staged folder, this empty file asks to replace its counterpart as a whole, not entry by entry.
WHOLE = ".replace-whole"
NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Hold a datatake's folder against other runs, and clear up after a killed one."""
    require_utf8(folder)
    try:
        (folder / WORK).mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / WORK / "lock", timeout=0)
        lock.acquire()
    except Timeout:
        raise OutputError(
            f"{folder}: another run is writing here. Wait for it to end, or choose another folder."
        ) from None
    except OSError as error:
        raise OutputError(f"{folder} cannot be written: {error.strerror}. Choose another folder.") from None
    try:
        _move_into_place(folder)
        for leftover in (folder / WORK).glob("partial-*"):
            shutil.rmtree(leftover, ignore_errors=True)
        yield
    except OSError as error:
        if error.errno not in NO_SPACE:
            raise
        raise no_space(folder, str(error.strerror)) from None
    finally:
        lock.release()


def no_space(folder: Path, cause: str) -> OutputError:
    """The system does not say which disk is full, so this names the two that a run writes to."""
    places = {folder: "choose another --out", Path(tempfile.gettempdir()): "set TMPDIR to another folder"}
    free = {place: shutil.disk_usage(place).free for place in places}
    by_room = sorted(places, key=lambda place: free[place] // 10**7)
    fuller, other = by_room[0], by_room[-1]
    return OutputError(
        f"{fuller} cannot be written: {cause} ({free[fuller] / 1e6:.0f} MB are free there, and "
        f"{free[other] / 1e6:.0f} MB in {other}). Free some space, or {places[fuller]}."
    )


@contextmanager
def staged(folder: Path, name: str) -> Iterator[Path]:
    """A folder laid out like `folder`, whose contents go there if the block succeeds.

    If it fails, only the partial report `name` is kept.
    """
    partial = Path(tempfile.mkdtemp(prefix="partial-", dir=folder / WORK))
    try:
        yield partial
        for stale in (folder / REPORTS).glob(f"{name}.failed.*"):
            stale.unlink()
        partial.rename(folder / WORK / "ready")
    except EnmapError as error:
        # The user knows the folder by the name that it would have got.
        message = str(error)
        for hidden in (partial.resolve(), partial.absolute(), partial):
            message = message.replace(str(hidden), str(folder))
        page = _keep_report(partial, folder, name)
        raise type(error)(f"{message} Partial report: {page}" if page else message) from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    _move_into_place(folder)


def protect(target: Path, inputs: Iterable[Path], option: str = "--out") -> None:
    """Refuse to replace what holds an input."""
    if any(path.resolve().is_relative_to(target.resolve()) for path in inputs):
        raise OutputError(f"{target} holds an input, which is never replaced. Choose another {option}.")


def replace_whole(partial: Path) -> None:
    """Let each staged folder but the reports replace its counterpart, leaving nothing of the old one."""
    for part in partial.iterdir():
        if part.is_dir() and part.name != REPORTS:
            (part / WHOLE).touch()


def _keep_report(partial: Path, folder: Path, name: str) -> Path | None:
    """The report of an earlier good run stays beside its product."""
    if not (partial / REPORTS / f"{name}.html").exists():
        return None
    stem = f"{name}.failed" if (folder / REPORTS / f"{name}.json").exists() else name
    (folder / REPORTS).mkdir(exist_ok=True)
    for suffix in (".html", ".ipynb", ".log"):
        if (file := partial / REPORTS / f"{name}{suffix}").exists():
            file.replace(folder / REPORTS / f"{stem}{suffix}")
    return folder / REPORTS / f"{stem}.html"


def _move_into_place(folder: Path) -> None:
    ready = folder / WORK / "ready"
    if not ready.exists():
        return
    # Products, then reports, and last the record that says they are done.
    for part in sorted(ready.iterdir(), key=lambda path: (path.name == WORK, path.name == REPORTS)):
        if part.is_file() or (part / WHOLE).exists():
            _replace(part, folder / part.name, folder)
            continue
        (folder / part.name).mkdir(exist_ok=True)
        for entry in sorted(part.iterdir()):
            _replace(entry, folder / part.name / entry.name, folder)
    for mark in folder.glob(f"*/{WHOLE}"):
        mark.unlink()
    shutil.rmtree(ready)


def _replace(new: Path, target: Path, folder: Path) -> None:
    if not target.is_dir():
        new.replace(target)
        return
    trash = Path(tempfile.mkdtemp(prefix="partial-", dir=folder / WORK))
    target.rename(trash / "old")
    new.rename(target)
    shutil.rmtree(trash)
