"""The `enmap-nb` command. Each subcommand imports what it needs, so that `--help` is instant."""

import gc
import io
import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from enmap_nb import __version__
from enmap_nb.errors import EnmapError, one_line
from enmap_nb.pipeline import analysis_commands

INTERRUPTED = 130
app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)


class Level(StrEnum):
    l0 = "l0"
    l1b = "l1b"
    l1c = "l1c"
    l2a = "l2a"


class Convention(StrEnum):
    parge = "parge"
    arinc705 = "arinc705"


Out = Annotated[Path, typer.Option(metavar="DIR", help="Folder for products and reports.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="A parameter, such as l2a.aot550=0.06."),
]
ParamsFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Parameters in the form of params.yaml.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace earlier results, once the new ones are whole.")
]
Force = Annotated[bool, typer.Option("--force", help="Redo and replace also what is already done.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"enmap-nb {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """The open processing chain for the EnMAP imaging spectrometer."""


@app.command()
def process(
    inputs: Annotated[
        list[Path], typer.Argument(metavar="INPUT...", help="Orders, products, ENVI cubes or raw data.")
    ],
    out: Out,
    to: Annotated[Level, typer.Option(case_sensitive=False, help="The last level to make.")] = Level.l2a,
    dem: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Elevation model; repeat for a mosaic.")
    ] = None,
    reference: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Reference image; repeat for more.")
    ] = None,
    aoi: Annotated[
        str | None,
        typer.Option(metavar="FILE|W,S,E,N", help="Make one product, clipped to this study area."),
    ] = None,
    online: Annotated[
        bool, typer.Option("--online", help="Download the DEM and the reference, unless they are given.")
    ] = False,
    assignments: Assignments = None,
    params: ParamsFile = None,
    overwrite: Overwrite = False,
    force: Force = False,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Start a local dask cluster.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this dask scheduler.")] = None,
) -> None:
    """Take each input from its own level to surface reflectance. A rerun skips what is done."""
    from enmap_nb.pipeline import kernel

    with kernel.head_start():
        from enmap_nb.pipeline import batch, compute, parameters

        files = {"dem.files": dem, "l1c.reference": reference, "l1c.aoi": aoi}
        chosen = parameters.from_command_line(
            params, assignments or [], {k: v for k, v in files.items() if v}
        )
        with compute.cluster(workers, scheduler):
            succeeded = batch.process(
                inputs, out, to.value, chosen, overwrite=overwrite, force=force, online=online
            )
    raise typer.Exit(0 if succeeded else 1)


for _name in ("mosaic", "stack", "extract", "export"):
    app.command(_name)(getattr(analysis_commands, _name))


@app.command()
def search(
    aoi: Annotated[str, typer.Option(metavar="FILE|W,S,E,N", help="The study area.")],
    dates: Annotated[
        str | None, typer.Option(metavar="FROM/TO", help="Such as 2023-05-01/2024-09-30, or 2024-06.")
    ] = None,
    max_cloud: Annotated[float, typer.Option(min=0, max=100, metavar="PERCENT", help="Of a tile.")] = 100,
    level: Annotated[str, typer.Option(metavar="l1b|l1c|l2a", help="Whose collection is searched.")] = "l2a",
    catalog: Annotated[
        str | None, typer.Option(metavar="URL", help="A STAC API; by default that of DLR.")
    ] = None,
    out: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Also write .geojson or .csv; repeat for both.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """List DLR's scenes of a study area, with cloud, tilt and sun. This uses the network."""
    from enmap_nb.catalog import scenes

    for path in out or []:
        scenes.check_target(path, overwrite=overwrite)
    address = scenes.DLR if catalog is None else catalog
    table = scenes.search(aoi, dates, max_cloud=max_cloud, level=level, catalog=address)
    print(scenes.as_text(table))
    for path in out or []:
        print(f"Wrote {scenes.write(table, path, overwrite=overwrite)}")


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    inputs: Annotated[
        list[Path] | None, typer.Argument(metavar="[INPUT]...", help="Without any: the demo.")
    ] = None,
    copy: Annotated[
        bool, typer.Option("--copy/--no-copy", help="Copy inputs into DIR/orders, so that clones get them.")
    ] = True,
    demo: Annotated[
        bool, typer.Option("--demo", help="With inputs: add the stages that simulate, too.")
    ] = False,
) -> None:
    """Make a DVC workspace with the notebooks. Files that exist are kept."""
    from enmap_nb.pipeline import workspace

    for line in workspace.create(folder, inputs or [], copy=copy, demo=demo):
        print(line)
    print(f"Now run 'dvc repro' in {folder}")


@app.command()
def simulate(
    out: Out,
    assignments: Assignments = None,
    params: ParamsFile = None,
    overwrite: Overwrite = False,
    force: Force = False,
) -> None:
    """Simulate a raw datatake in DIR/raw, with its truth in DIR/truth."""
    run("simulate", out, None, assignments, params, overwrite, force)


@app.command()
def info(product: Annotated[Path, typer.Argument(help="A product, an order or a cube.")]) -> None:
    """Print a summary of a product, or list the products of an order."""
    from enmap_nb.formats import summary

    print(summary.describe(product))


@app.command()
def build_tables(
    source: Annotated[Path, typer.Argument(help="The folder of spectroscopic data; see docs/atmosphere.md.")],
    out: Out,
    lines: Annotated[
        list[Path] | None, typer.Option(help="A HITRAN .par file. Its gases replace those in SOURCE.")
    ] = None,
    water: Annotated[Path | None, typer.Option(help="The folder of water's optical constants.")] = None,
) -> None:
    """Rebuild the physical tables that ship in the package, as DIR/atmosphere/data and DIR/water/data."""
    from enmap_nb.formats.auxiliary import spectroscopy

    for path in spectroscopy.rebuild(source, lines or [], water, out):
        print(f"Wrote {path}")


@app.command()
def boresight(
    navigation: Annotated[
        Path, typer.Option(metavar="FILE", help="Position and attitude of each scan line.")
    ],
    sensor_model: Annotated[Path, typer.Option(metavar="FILE", help="NEO's look angles of each pixel.")],
    gcps: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Control points: pixel, line, easting, northing, height."),
    ] = None,
    crs: Annotated[str, typer.Option(metavar="EPSG:n", help="The map of the control points.")] = "utm",
    convention: Annotated[
        Convention, typer.Option(case_sensitive=False, help="How the angles are meant.")
    ] = Convention.parge,
    reference: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="In place of --gcps: an orthoimage.")
    ] = None,
    cube: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For --reference: the cube's header.")
    ] = None,
    dem: Annotated[list[Path] | None, typer.Option(metavar="FILE", help="For --reference: the DEM.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Estimate an airborne camera's roll, pitch and heading offsets."""
    import json

    from enmap_nb.airborne import command
    from enmap_nb.airborne.parameters import Parameters

    chosen = Parameters(crs=crs, convention=convention.value, reference=reference or [])
    if gcps and not (reference or cube or dem):
        result, rejected = command.with_control_points(navigation, sensor_model, gcps, chosen)
    elif reference and cube and dem and not gcps:
        result, rejected = command.with_reference(navigation, sensor_model, cube, dem, chosen), []
    else:
        raise EnmapError("Give either --gcps, or all of --reference, --cube and --dem.")
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    summary = {**result.summary(), "rejected_rows": rejected, "warnings": result.warnings}
    print(json.dumps(summary, indent=1) if as_json else command.describe(result, rejected))


@app.command()
def run(
    notebook: Annotated[
        str, typer.Argument(help="The name of a calibration, validation or airborne notebook.")
    ],
    out: Out,
    sources: Annotated[
        list[Path] | None, typer.Argument(metavar="[SOURCE]...", help="What it reads.")
    ] = None,
    assignments: Assignments = None,
    params: ParamsFile = None,
    overwrite: Overwrite = False,
    force: Force = False,
) -> None:
    """Run one notebook, by name or by path."""
    from enmap_nb.pipeline import batch, parameters

    chosen = parameters.from_command_line(params, assignments or [], {})
    print(f"Report: {batch.run_one(notebook, sources or [], out, chosen, overwrite=overwrite or force)}")


@app.command()
def stage(
    name: Annotated[str, typer.Argument(help="'inputs', or the name of a notebook.")],
    scene: Annotated[str, typer.Argument(envvar="DVC_STAGE", help="The scene; DVC gives it.")],
) -> None:
    """Run one stage of a workspace. 'dvc repro' calls this."""
    from enmap_nb.pipeline import scenes, sharing, stages, study_area

    # The scene comes through the environment, so that no shell ever reads its name.
    if scene == os.environ.get("DVC_STAGE") or scene.startswith(f"{name}@"):
        scene = scene.partition("@")[2] or scene
    if problem := scenes.unfit_for_dvc(scene):
        print(f"warning: {problem}", file=sys.stderr)
    if problem := sharing.version_problem(Path()):
        print(f"warning: {problem}", file=sys.stderr)
    if name == "inputs":
        for path in stages.list_inputs(scene):
            print(f"{path} lies outside data/, so DVC will not notice if its contents change.")
    elif report := study_area.run_stage() if name == scenes.STUDY_AREA else stages.run_stage(name, scene):
        print(f"Report: {report}")


class _WithoutGrammar:
    """nbformat's validator would spend two seconds on importing an optional grammar, and never use it."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "rfc3987_syntax":
            raise ModuleNotFoundError(name=name)


def main() -> None:
    """Run the command; what a user can mend is one line, not a traceback."""
    gc.set_threshold(20_000)  # searching for garbage would take a fifth of the imports' time
    sys.meta_path.insert(0, _WithoutGrammar())
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a file's name need not fit the terminal
    try:
        app(prog_name="enmap-nb")
    except (KeyboardInterrupt, SystemExit) as end:
        if getattr(end, "code", INTERRUPTED) != INTERRUPTED:
            raise
        print("Interrupted. What was finished is kept; run the command again to go on.", file=sys.stderr)
        sys.exit(INTERRUPTED)
    except (EnmapError, OSError) as error:
        sys.exit(f"error: {one_line(error)}")
    finally:
        gc.freeze()  # or the interpreter searches everything once more on its way out
