"""Downloads tiles of the Copernicus GLO-30 elevation model, once."""

import hashlib
import http.client
import os
import shutil
import time
import urllib.error
import urllib.request
from pathlib import Path

import numpy as np

from enmap_nb.errors import OutputError, ProductError
from enmap_nb.formats import raster
from enmap_nb.geometry.earth import wrap
from enmap_nb.settings import cache_folder

ATTEMPTS = 4
FIRST_PAUSE = 1.0  # s; it doubles with each attempt
TIMEOUT = 60.0  # s

Cell = tuple[int, int]


def fetch(url: str, lon: np.ndarray, lat: np.ndarray) -> tuple[list[Path], list[Cell]]:
    """The tiles around some points, and the (west, south) corners of those that do not exist: open sea."""
    lon = wrap(lon, lon.flat[0])
    cells = [
        ((west + 180) % 360 - 180, south)
        for south in range(int(np.floor(lat.min())), int(np.floor(lat.max())) + 1)
        for west in range(int(np.floor(lon.min())), int(np.floor(lon.max())) + 1)
    ]
    url = url.rstrip("/")
    folder = cache_folder() / "copernicus-dem" / hashlib.sha256(url.encode()).hexdigest()[:12]
    paths = {cell: folder / f"{tile_name(*cell)}.tif" for cell in cells}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in paths.values():
            if not path.exists() and not path.with_suffix(".sea").exists():
                _download(f"{url}/{path.stem}/{path.name}", path)
        sea = [cell for cell, path in paths.items() if not path.exists()]
        # A wrong address has no tiles either, so absence is remembered only once the server has given one.
        if any(folder.glob("*.tif")):
            for cell in sea:
                paths[cell].with_suffix(".sea").touch()
    except OSError as error:
        raise OutputError(
            f"{folder} cannot be written ({error.strerror}). Set ENMAP_NB_CACHE to a folder with room."
        ) from error
    return [path for path in paths.values() if path.exists()], sea


def tile_name(west: int, south: int) -> str:
    row = f"{'N' if south >= 0 else 'S'}{abs(south):02d}"
    column = f"{'E' if west >= 0 else 'W'}{abs(west):03d}"
    return f"Copernicus_DSM_COG_10_{row}_00_{column}_00_DEM"


def _download(url: str, path: Path) -> None:
    """Leaves a whole tile at `path`, or nothing if the server has none."""
    partial = path.with_suffix(f".{os.getpid()}.part")
    try:
        for attempt in range(ATTEMPTS):
            time.sleep(FIRST_PAUSE * 2 ** (attempt - 1) if attempt else 0)
            try:
                _receive(url, partial)
            except urllib.error.HTTPError as error:
                if error.code == 404:
                    return
                cause = f"HTTP status {error.code}"
                if error.code < 500 and error.code not in (408, 429):
                    break
            except (urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError) as error:
                cause = str(getattr(error, "reason", None) or "the transfer broke off")
            except ProductError:
                cause = "the answer is not an elevation raster"
            else:
                partial.replace(path)
                return
    finally:
        partial.unlink(missing_ok=True)
    raise ProductError(
        f"{url} could not be fetched: {cause}. Check dem.url and the network, or give dem.files."
    )


def _receive(url: str, path: Path) -> None:
    with urllib.request.urlopen(url, timeout=TIMEOUT) as response, path.open("wb") as file:
        shutil.copyfileobj(response, file)
        if response.length:
            raise http.client.IncompleteRead(b"", response.length)
    with raster.opened(path, "DEM"):
        pass
