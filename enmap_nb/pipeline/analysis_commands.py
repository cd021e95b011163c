"""The commands `mosaic`, `stack`, `extract` and `export`. Each imports what it needs when it runs."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from enmap_nb.errors import ParameterError

Inputs = Annotated[
    list[Path], typer.Argument(metavar="INPUT...", help="Products, orders, folders of results, or exports.")
]
Out = Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="Its ending chooses the format.")]
Aoi = Annotated[str | None, typer.Option(metavar="FILE|W,S,E,N", help="Clip to this study area.")]
Crs = Annotated[str | None, typer.Option(metavar="EPSG:n", help="The map; by default that of most tiles.")]
Format = Annotated[
    str | None, typer.Option("--format", metavar="NAME", help="geotiff, cog, envi, netcdf or zarr.")
]
Clean = Annotated[bool, typer.Option("--clean", help="Keep only usable bands, and mask flagged pixels.")]
Mask = Annotated[
    str | None, typer.Option(metavar="FLAG,...", help="The flags that rule a pixel out, or 'none'.")
]
Index = Annotated[str | None, typer.Option(metavar="NAME|FORMULA", help="An index in place of the spectra.")]
Bands = Annotated[
    str | None,
    typer.Option("--sensor", "--bands", metavar="NAME|FILE", help="Resample to these bands, such as S2A."),
]
Continuum = Annotated[
    str | None, typer.Option(metavar="FROM,TO", help="Remove the continuum between these wavelengths [nm].")
]
Smooth = Annotated[int | None, typer.Option(metavar="BANDS", help="Smooth over this odd number of bands.")]
Derivative = Annotated[int | None, typer.Option(metavar="ORDER", help="The derivative along the spectrum.")]
Nadir = Annotated[bool, typer.Option("--nadir", help="Normalise to nadir by the c-factor; approximate.")]
Variable = Annotated[str | None, typer.Option(metavar="NAME", help="Such as cloud, aot550 or band_depth.")]
Float32 = Annotated[bool, typer.Option("--float32", help="Do not round reflectance to steps of 0.0001.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the file, once the new one is whole.")]


def _image_command(join: str, summary: str) -> Any:
    """`mosaic`, `stack` and `export` differ only in how they join their inputs."""

    def command(
        inputs: Inputs,
        out: Out,
        aoi: Aoi = None,
        crs: Crs = None,
        clean: Clean = False,
        mask: Mask = None,
        nadir: Nadir = False,
        smooth: Smooth = None,
        sensor: Bands = None,
        continuum: Continuum = None,
        derivative: Derivative = None,
        index: Index = None,
        variable: Variable = None,
        format: Format = None,
        float32: Float32 = False,
        overwrite: Overwrite = False,
    ) -> None:
        from enmap_nb.analysis import combining, flags, selection

        tiles = _opened(inputs, out, format, overwrite, nadir, is_table=False)
        if join != "as_one" or crs:
            is_series = join == "stack" or (join == "as_one" and combining.is_series(tiles))
            result = (combining.stack if is_series else combining.mosaic)(tiles, aoi=aoi, crs=crs)
        else:
            result = selection.clip(tiles, aoi) if aoi else combining.as_one(tiles)
        if clean or mask:
            result = selection.clean(result, mask=flags.MASKED if mask is None else mask)
        result = _spectral(result, smooth, sensor, continuum, derivative, index)
        _write(
            result, out, format, variable=variable, dtype="float32" if float32 else None, replace=overwrite
        )

    command.__doc__ = summary
    return command


mosaic = _image_command("mosaic", "Join tiles into one image, in which clear pixels win over cloudy ones.")
stack = _image_command("stack", "Stack dates on one grid, as netCDF or Zarr.")
export = _image_command("as_one", "Write products as one GeoTIFF, COG, ENVI, netCDF or Zarr file.")


def extract(
    inputs: Inputs,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="A .csv or .parquet file.")],
    places: Annotated[
        str,
        typer.Option("--places", "--aoi", metavar="FILE", help="Points or polygons: a CSV or vector file."),
    ],
    radius: Annotated[float, typer.Option(min=0, metavar="METRES", help="Makes circles of points.")] = 0,
    name: Annotated[str | None, typer.Option(metavar="COLUMN", help="Holds the places' names.")] = None,
    crs: Annotated[str | None, typer.Option(metavar="EPSG:n", help="Of places that state none.")] = None,
    mask: Mask = None,
    nadir: Nadir = False,
    smooth: Smooth = None,
    sensor: Bands = None,
    continuum: Continuum = None,
    derivative: Derivative = None,
    index: Index = None,
    variable: Variable = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a table of the spectra of points or polygons, by place and date."""
    from enmap_nb.analysis import extraction, flags

    tiles = _opened(inputs, out, None, overwrite, nadir, is_table=True)
    tiles = [_spectral(tile, smooth, sensor, continuum, derivative, index) for tile in tiles]
    masked = flags.MASKED if mask is None else mask
    table = extraction.extract(
        tiles, places, radius=radius, mask=masked, name=name, crs=crs, variable=variable
    )
    _write(table, out, None, replace=overwrite)
    with_values = table.loc[table["pixels"] > 0, "place"].nunique()
    print(f"{with_values} of {table['place'].nunique()} places have values.")


def _opened(
    inputs: list[Path], out: Path, format: str | None, overwrite: bool, nadir: bool, *, is_table: bool
) -> Any:
    """The tiles, once it is sure that the result can be written."""
    from enmap_nb.analysis import study
    from enmap_nb.analysis.inputs import tiles_of
    from enmap_nb.formats import export as files
    from enmap_nb.pipeline import publish

    files.format_of(out, format, is_table=is_table)
    publish.protect(out, inputs)
    files.check_free([out], replace=overwrite, remedy="add --overwrite")
    return study.prepared(tiles_of(inputs), nadir=nadir)


def _spectral(
    tile: Any,
    smooth: int | None,
    sensor: str | None,
    continuum: str | None,
    derivative: int | None,
    index: str | None,
) -> Any:
    from enmap_nb.analysis.spectral import continuum as hulls
    from enmap_nb.analysis.spectral import filters, indices, resampling

    if smooth is not None:
        tile = filters.smooth(tile, smooth)
    if sensor:
        tile = resampling.resample_bands(tile, sensor)
    if continuum:
        try:
            start, stop = map(float, continuum.split(","))
        except ValueError:
            raise ParameterError(
                f"--continuum {continuum}: give two wavelengths in nm, like 2100,2300."
            ) from None
        tile = hulls.remove_continuum(tile, start, stop)
    if derivative is not None:
        tile = filters.derivative(tile, derivative)
    return indices.index(tile, index) if index else tile


def _write(result: Any, out: Path, format: str | None, **options: Any) -> None:
    from enmap_nb.analysis import exporting, study

    path = exporting.export(result, out, format, **options)
    for finding in study.findings(result):
        print(f"{finding.severity}: {finding}", file=sys.stderr)
    print(f"Wrote {path}")
