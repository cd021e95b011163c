"""The commands, the stage across a workspace's scenes, and field validation with polygons."""

import json
import shutil
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from typer.testing import CliRunner

import enmap_nb as en
from enmap_nb.cli import app
from enmap_nb.pipeline import study_area
from enmap_nb.validation.radiometry import sites, vicarious
from testbed import ROOT
from testbed.scenes.study_area import LEFT, TOP, bands, brightness, clouded, degrees, product, spectrum

RED_EDGE = bands(slice(44, 68))


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    top = tmp_path_factory.mktemp("scenes")
    for name, day in (("may", "2024-05-01"), ("june", "2024-06-01")):
        tile = product(coords=RED_EDGE, time=f"{day}T10:30:00Z")
        en.write_product([clouded(tile, 3, 4) if name == "june" else tile], top / "results" / name / "l2a")
    lon, lat = degrees([3.5, 6.5], [4.5, 8.5])
    (top / "data").mkdir()
    pd.DataFrame({"name": ["=a", "b"], "lon": lon, "lat": lat}).to_csv(top / "data/plots.csv", index=False)
    return top


@pytest.fixture
def work(scenes, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(scenes, tmp_path / "work"))


def run(*arguments):
    return CliRunner().invoke(app, list(arguments), catch_exceptions=False)


def test_commands(work):
    box = ",".join(map(str, (*degrees(8, 2), *degrees(2, 10))))
    assert "mixes 2 overpasses" in run("mosaic", "results", "--aoi", box, "--out", "a.tif").output
    with rasterio.open("a.tif") as image:
        assert image.count == 24 and image.height < 8
    with pytest.raises(en.EnmapError, match="add --overwrite"):
        run("export", "results/may", "--out", "a.tif")
    run("stack", "results", "--clean", "--index", "NDRE", "--out", "a.nc")
    with xr.open_dataset("a.nc") as series:
        assert series["NDRE"].count(("y", "x")).values.tolist() == [192, 191]
    assert "2 of 2 places" in run("extract", "a.nc", "--places", "data/plots.csv", "--out", "a.csv").output
    table = pd.read_csv("a.csv").fillna({"flags": ""})
    assert table[["place", "pixels", "flags"]].values.tolist()[:2] == [["'=a", 1, ""], ["'=a", 0, "cloud"]]


def test_the_stage_runs_the_notebook_across_scenes(work, monkeypatch):
    def in_this_process(notebook, scene, source, out, settings):
        given = {"scene": scene, "source": source, "out": out, "settings": settings}
        names = dict(given)
        for cell in nbformat.read(notebook, 4).cells:
            if cell.cell_type == "code" and "parameters" not in cell.metadata.get("tags", []):
                exec(cell.source, names)

    monkeypatch.setattr(study_area, "run_notebook", in_this_process)
    monkeypatch.setattr("enmap_nb.pipeline.compute.start", lambda: None)
    Path("notebooks").mkdir()
    shutil.copy(ROOT / "notebooks/05_study_area.ipynb", "notebooks")
    scenes = "scenes: {may: {input: a}, june: {input: b}}\n"
    Path("params.yaml").write_text(scenes + "study_area: {places: data/plots.csv}")
    study_area.run_stage()
    metrics = json.loads(Path("results/all_scenes/reports/study_area.json").read_text())
    assert (metrics["dates"], metrics["places_with_values"]) == (2, 2)
    with rasterio.open("results/all_scenes/study_area/mosaic.tif") as image:
        assert 0 < image.read().min() < image.read().max() < 5000  # May fills the hole under June's cloud

    for folder in Path("results").glob("*/l2a/001"):
        shutil.rmtree(folder)
    with pytest.raises(en.EnmapError):
        study_area.run_stage()
    Path("params.yaml").write_text(scenes)
    assert study_area.run_stage() is None
    assert [file.name for file in Path("results/all_scenes/study_area").iterdir()] == ["README.txt"]


def test_field_validation_takes_polygons(tmp_path):
    fine = np.arange(600.0, 900)
    np.savetxt(tmp_path / "leaf.txt", np.column_stack([fine, spectrum(fine)]))
    (tmp_path / "sites.csv").write_text("name,file\nmeadow,leaf.txt\n")
    outline = shapely.Polygon(np.transpose(degrees([2, 2, 6, 6], [3, 8, 8, 3])))
    (tmp_path / "plots.csv").write_text(f'name,wkt\nmeadow,"{outline.wkt}"\n')
    measured = sites.load(tmp_path / "sites.csv", [], "fraction", plots=tmp_path / "plots.csv")
    tile = product(coords=RED_EDGE)
    table = vicarious.by_plot(vicarious.match([tile], measured)[0])
    np.testing.assert_allclose(
        table["measured"], tile["reflectance"][:, 2:6, 3:8].mean(("y", "x")), rtol=1e-6
    )
    np.testing.assert_allclose(
        table["measured"] / table["expected"], brightness(LEFT + 165, TOP - 120), rtol=0.02
    )
    assert (table["pixels"] == 20).all() and (table["uncertainty"] > table["spread"]).all()
    assert sites.observe(tile.isel(x=slice(5)), measured[0]) is None
