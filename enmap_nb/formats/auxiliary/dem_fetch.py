"""Downloads tiles of the Copernicus GLO-30 and GLO-90 elevation models, once."""

import hashlib
import http.client
import os
import shutil
import time
import urllib.error
import urllib.request
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from enmap_nb.errors import OutputError, ProductError
from enmap_nb.formats import raster
from enmap_nb.formats.auxiliary import landmask
from enmap_nb.geometry.earth import wrap
from enmap_nb.settings import cache_folder

ATTEMPTS = 4
FIRST_PAUSE = 1.0  # s; it doubles with each attempt
TIMEOUT = 60.0  # s
FINE, COARSE = 10, 30  # the spacing in a tile's name, in tenths of an arc second
ABSENT = ".sea"  # marks a tile that the server lacks, whether of sea or of land

Cell = tuple[int, int]


@dataclass(frozen=True)
class Tiles:
    """What the servers have of a scene; cells are the (west, south) corners of 1° tiles.

    fine, coarse : the files of 30 m, and those of 90 m for land that has no other
    sea : cells without a tile, and without land        missing : cells without a tile, but with land
    """

    fine: list[Path]
    coarse: list[Path]
    sea: list[Cell]
    missing: list[Cell]


def fetch_land(url: str, fallback: str | None, lon: np.ndarray, lat: np.ndarray) -> Tiles:
    """The tiles around some points. The 30 m model lacks those of the open sea, but also some of land."""
    fine, absent = fetch(url, lon, lat)
    coarse: list[Path] = []
    missing = [cell for cell in absent if _has_land(cell)]
    sea = [cell for cell in absent if cell not in missing]
    if missing and fallback:
        coarse, missing = _fetch_cells(fallback, missing, COARSE, proven=_is_proven(url))
    return Tiles(fine, coarse, sea, missing)


def fetch(url: str, lon: np.ndarray, lat: np.ndarray) -> tuple[list[Path], list[Cell]]:
    """The 30 m tiles around some points, and the cells of those that the server does not have."""
    lon = wrap(lon, lon.flat[0])
    cells = [
        ((west + 180) % 360 - 180, south)
        for south in range(int(np.floor(lat.min())), int(np.floor(lat.max())) + 1)
        for west in range(int(np.floor(lon.min())), int(np.floor(lon.max())) + 1)
    ]
    return _fetch_cells(url, cells, FINE)


def tile_name(west: int, south: int, spacing: int = FINE) -> str:
    row = f"{'N' if south >= 0 else 'S'}{abs(south):02d}"
    column = f"{'E' if west >= 0 else 'W'}{abs(west):03d}"
    return f"Copernicus_DSM_COG_{spacing}_{row}_00_{column}_00_DEM"


def is_fetched(path: Path) -> bool:
    return path.is_relative_to(cache_folder() / "copernicus-dem")


def is_ocean(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Lakes do not count: they lie at any height."""
    return landmask.from_shorelines(lon, lat, lakes=False) == landmask.WATER


@cache
def _has_land(cell: Cell) -> bool:
    steps = np.linspace(0, 1, 500)
    return not is_ocean(*np.meshgrid(cell[0] + steps, cell[1] + steps)).all()


def _folder(url: str) -> Path:
    return cache_folder() / "copernicus-dem" / hashlib.sha256(url.rstrip("/").encode()).hexdigest()[:12]


def _is_proven(url: str) -> bool:
    """A wrong address has no tiles either, so absence is remembered only once a tile has been given."""
    return any(_folder(url).glob("*.tif"))


def _fetch_cells(
    url: str, cells: list[Cell], spacing: int, *, proven: bool = False
) -> tuple[list[Path], list[Cell]]:
    folder = _folder(url)
    paths = {cell: folder / f"{tile_name(*cell, spacing)}.tif" for cell in cells}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in paths.values():
            if not path.exists() and not path.with_suffix(ABSENT).exists():
                _download(f"{url.rstrip('/')}/{path.stem}/{path.name}", path)
        absent = [cell for cell, path in paths.items() if not path.exists()]
        if proven or _is_proven(url):
            for cell in absent:
                paths[cell].with_suffix(ABSENT).touch()
    except OSError as error:
        raise OutputError(
            f"{folder} cannot be written ({error.strerror}). Set ENMAP_NB_CACHE to a folder with room."
        ) from error
    return [path for path in paths.values() if path.exists()], absent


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
    address = "dem.fallback_url" if f"_COG_{COARSE}_" in path.name else "dem.url"
    raise ProductError(
        f"{url} could not be fetched: {cause}. Check {address} and the network, or give dem.files."
    )


def _receive(url: str, path: Path) -> None:
    with urllib.request.urlopen(url, timeout=TIMEOUT) as response, path.open("wb") as file:
        shutil.copyfileobj(response, file)
        if response.length:
            raise http.client.IncompleteRead(b"", response.length)
    with raster.opened(path, "DEM"):
        pass
