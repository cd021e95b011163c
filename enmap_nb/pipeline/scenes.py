"""Where a workspace keeps things, and what each notebook reads for one of its scenes."""

import glob
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import xarray as xr

from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats import ProductRef, find_products
from enmap_nb.pipeline import HEADLESS, levels
from enmap_nb.pipeline.inputs import find_all, of_datatake, one_per_tile, route_of
from enmap_nb.pipeline.parameters import ParameterFile, Parameters, Scene
from enmap_nb.settings.reading import as_on_disk, expand_home

PARAMS = Path("params.yaml")
RESULTS = Path("results")
DATA = Path("data")
STUDY_AREA = "study_area"

Source = str | os.PathLike[str]

# What the notebooks outside the chain read unless told otherwise, and the pipeline that makes it.
DEFAULT_SOURCES: dict[str, tuple[tuple[str, ...], str]] = {
    "simulate_campaign": ((), "calibration"),
    "in_orbit": (("results/calibration/onboard",), "calibration"),
    "simulate_laboratory": ((), "calibration"),
    "laboratory": (("results/calibration/simulate_laboratory/scans",), "calibration"),
    "simulate_site": ((), "calibration"),
    "geometric": (("results/calibration/simulate_site/scenes",), "calibration"),
    "simulate_flight": ((), "airborne"),
    "airborne": (("results/airborne/simulate_flight/line",), "airborne"),
}


def workspace() -> Path:
    """The top folder of the workspace that holds the working directory."""
    for folder in (Path.cwd(), *Path.cwd().parents):
        if (folder / PARAMS).exists():
            return folder
    raise ProductError(
        f"{Path.cwd()} is in no workspace. Set 'source' to a product, or make one with 'enmap-nb init'."
    )


def top() -> Path:
    """Where a notebook's relative paths start: the top of its workspace, or else its own folder.

    The command line's paths start where the command was given.
    """
    if not os.environ.get(HEADLESS):
        for folder in (Path.cwd(), *Path.cwd().parents):
            # Other projects have a params.yaml too.
            if (folder / PARAMS).is_file() and b"scenes" in (folder / PARAMS).read_bytes().lower():
                return folder
    return Path.cwd()


def locate(path: Source) -> Path:
    """The absolute path of an input. What is not below `top` is also sought from the notebook's folder."""
    choices = [as_on_disk(folder / expand_home(path)) for folder in (top(), Path.cwd())]
    return next((choice for choice in choices if holder(choice)), choices[0])


def holder(path: Path) -> Path | None:
    """The path if it exists, or the archive into which it leads."""
    return path if path.exists() else next((parent for parent in path.parents if parent.is_file()), None)


def locate_all(source: Source | ProductRef | Iterable[Source | ProductRef]) -> list[Path]:
    """A notebook's `source`: a path, a pattern such as `orders/*.zip`, or several."""
    if isinstance(source, ProductRef):
        return [Path(source.address)]
    if isinstance(source, str | os.PathLike):
        path = locate(source)
        matches = [] if holder(path) else glob.glob(str(expand_home(source)), root_dir=top())  # noqa: PTH207
        return [top() / match for match in sorted(matches)] or [path]
    if isinstance(source, Iterable) and not isinstance(source, Mapping | bytes):
        return [path for one in source for path in locate_all(one)]
    raise ParameterError(
        f"source is a {type(source).__name__}. Give the path of a product, or a list of paths."
    )


def products_of(scene: Scene) -> list[ProductRef]:
    """The scene's inputs, one for each tile."""
    found = find_all([scene.input], envi=scene.parameters.envi)
    return one_per_tile(of_datatake(found, scene.datatake, scene.input))


def sources_of(
    name: str, scene_name: str, scene: Scene, parameters: Parameters, to: str = "l2a"
) -> list[str]:
    """What a notebook reads: for a level, the tiles of the stage before and the inputs that start there.

    to : the level that is asked for
    """
    if name == "simulate":
        return []
    if name in DEFAULT_SOURCES:
        paths, pipeline = DEFAULT_SOURCES[name]
        for path in paths:
            if not (scene.top / path).exists():
                raise ProductError(
                    f"{path} is not there yet. Run 'dvc repro pipelines/{pipeline}/dvc.yaml' first. "
                    "If the workspace lacks that file, 'enmap-nb init . --demo' adds it."
                )
        return [str(scene.top / path) for path in paths]
    results = scene.top / RESULTS
    if name == STUDY_AREA:
        return all_reflectance(scene.top)
    if name == "stripes":
        return [str(tile) for tile in sorted((results / scene_name / "l1b").glob("[0-9]*"))]
    if name not in levels.LEVELS:
        return [str(results / scene_name)]
    if not scene.input.exists() and scene.input.is_relative_to(results):
        before = ("simulate", *levels.LEVELS)[levels.LEVELS.index(name)]
        raise ProductError(f"{scene.input} is not there yet. {_make(before, scene_name)}")
    products = products_of(scene)
    routes = [
        route_of(one, to, parameters) or route_of(one, levels.LEVELS[-1], parameters) for one in products
    ]
    if not any(routes):
        raise ProductError(f"{products[0]} is L2A already. Give the L1B or L1C product of this tile.")
    sources: list[str] = []
    for product, route in zip(products, routes):
        if not route:
            print(f"Left out {product}: it is L2A already.")
        elif route[0] == name:
            sources.append(product.address)
        elif name in route:
            before = route[route.index(name) - 1]
            folder = results / scene_name / before
            if not folder.is_dir():
                raise ProductError(f"{folder} is not there yet. {_make(before, scene_name)}")
            sources += [str(tile) for tile in sorted(folder.glob("[0-9]*"))]
    return list(dict.fromkeys(sources))


def all_reflectance(top: Path) -> list[str]:
    """The L2A tiles of all scenes of the workspace in `top`."""
    sources = []
    for name in ParameterFile.read(top / PARAMS).scenes:
        if not (folder := top / RESULTS / name / "l2a").is_dir():
            raise ProductError(f"{folder} is not there yet. {_make('l2a', name)}")
        sources += [str(tile) for tile in sorted(folder.glob("[0-9]*"))]
    return sources


def unfit_for_dvc(scene: str) -> str | None:
    """DVC itself only says that it finds no such stage."""
    if "@" not in scene:
        return None
    return f"DVC cannot run a scene with '@' in its name. Rename '{scene}' in {PARAMS}."


def _make(stage: str, scene: str) -> str:
    return unfit_for_dvc(scene) or f"Run 'dvc repro {stage}@{scene}' first."


def open_results(scene: str | None, source: Source | Iterable[Source] | None) -> dict[str, xr.Dataset]:
    """The products in `source`, or else those made of a workspace's scene, by name; the last level first."""
    if source is None:
        scene = scene or ParameterFile.read(workspace() / PARAMS).first_scene()
        folder = workspace() / RESULTS / scene
        products = [
            product
            for level in levels.LEVELS
            if (folder / level).is_dir()
            for product in find_products(folder / level)
        ]
        if not products:
            raise ProductError(f"{folder} holds no product yet. {_make('l2a', scene)}")
    else:
        products = find_all(locate_all(source))
    opened: dict[str, xr.Dataset] = {}
    # Tile 0 holds the dark frames of L0, and comes last.
    for product in sorted(products, key=lambda one: (not one.tile, one.tile, -levels.ORDER.index(one.level))):
        name = f"{product.level.upper()} " + (f"tile {product.tile}" if product.tile else "dark frames")
        if product.level != "raw":
            opened[f"{name} ({len(opened) + 1})" if name in opened else name] = product.open()
    return opened
