"""The processing notebooks, stepped through in a live kernel as a scientist does."""

import pytest
import xarray as xr

import enmap_nb
from enmap_nb import formats, records
from enmap_nb.l0.stages import assemble_tiles
from enmap_nb.l1b.stages import calibrate_radiance
from enmap_nb.pipeline import levels
from enmap_nb.scene import quality
from enmap_nb.simulate.tiles import simulate_l1b
from testbed import ROOT
from tests.pipeline.helpers import contents
from tests.pipeline.live import live_kernel
from tests.released.stored import unpack

NOTEBOOKS = levels.notebooks(ROOT / "notebooks")
# Each level's source and settings, and the same for its function. The settings would show if applied twice.
CASES = {
    "l0": ("results/demo/raw", "l0.tile_lines=16", lambda tiles, top: assemble_tiles(tiles, tile_lines=16)),
    "l1b": (
        "results/demo/l0/001",
        "--dem data/demo/dem.tif --set l1b.calibration=data/calibration",
        lambda tiles, top: calibrate_radiance(
            tiles, dem=top / "data/demo/dem.tif", calibration=top / "data/calibration"
        ),
    ),
    "l1c": (
        "displaced",
        "--dem dem.tif --reference reference.tif",
        lambda tiles, top: enmap_nb.orthorectify(tiles, dem=top / "dem.tif", reference=top / "reference.tif"),
    ),
    "l2a": (
        "results/demo/l1c",
        "l2a.spectral_shift=0.5",
        lambda tiles, top: enmap_nb.correct_atmosphere(tiles, spectral_shift=0.5),
    ),
}
CHANGES = {"l1c": ("adjust", False), "l2a": ("aot550", 1.5)}


@pytest.fixture(scope="module")
def top(tmp_path_factory):
    work = unpack(tmp_path_factory.mktemp("live")) / "work"
    displaced = simulate_l1b(
        64, 128, tiles=2, wavelengths=[460, 550, 660, 950, 1650], pointing_error=(60, 45)
    )
    for tile in displaced.tiles:
        formats.write_product(tile, work / "displaced" / str(tile.attrs["tile"]))
    displaced.write_dem(work / "dem.tif")
    displaced.write_reference(work / "reference.tif")
    return work


@pytest.fixture(scope="module")
def kernel(top):
    with live_kernel(top / "notebooks") as live:
        yield live


def opened(folder):
    return [formats.open_product(path) for path in sorted(folder.glob("[0-9]*"))]


def differences(folder, other):
    first, second = contents(folder), contents(other)
    assert first
    return sorted(name for name in first.keys() | second.keys() if first.get(name) != second.get(name))


@pytest.mark.parametrize("level", CASES)
def test_cells_can_be_run_again_and_changed(kernel, top, level):
    source, settings, function = CASES[level]

    def cells_for(out, *more):
        return kernel.open(NOTEBOOKS[level], source=source, out=out, settings=[settings, *more])

    cells = cells_for("stepped")
    for cell in cells:
        printed = kernel.run(cell, draw=False) + kernel.run(cell)
        if "job.write(" in cell:
            assert printed.count(f"Wrote {top / 'stepped' / level / '001'}\n") == 2
    twice = (top / "stepped" / level).rename(top / f"twice-{level}")

    if level in CHANGES:
        name, value = CHANGES[level]
        (middle,) = (at for at, cell in enumerate(cells) if f"{name}=p.{name}" in cell)
        kernel.run(cells[middle].replace(f"p.{name}", repr(value)), *cells[middle + 1 : -1], draw=False)
        shown = str(kernel.outputs(cells[-1]))
        assert f"{level}.{name}</th><td>{value}<" in shown
        changed = top / "stepped" / level
        assert records.provenance(opened(changed)[0])["parameters"][f"{level}.{name}"] == value
        assert any("SPECTRAL_IMAGE" in file for file in differences(changed, twice))
        kernel.run(*cells_for("fresh", {f"{level}.{name}": value}), draw=False)
        assert not differences(changed, top / "fresh" / level)

    kernel.run(*cells_for("once"), draw=False)
    assert not differences(twice, top / "once" / level)

    tiles = function([product.open() for product in formats.find_products(top / source)], top)
    for tile, product in zip(tiles, opened(twice), strict=True):
        tile = quality.flag_raw(tile) if level == "l0" else tile
        folder = top / "called" / level / str(tile.attrs["tile"])
        stored = formats.open_product(formats.write_product(tile, folder, review=quality.assess))
        xr.testing.assert_equal(stored, product)
        assert enmap_nb.findings(stored) == enmap_nb.findings(product)
    if level == "l1c":
        assert "pointing_tiles" in records.provenance(product), "the scene must be one that is adjusted"


def test_a_mistake_shows_one_message(kernel):
    *before, job = kernel.open(NOTEBOOKS["l2a"], settings="l2a.aot=0.1")[:3]
    kernel.run(*before)
    ((line,),) = (content["traceback"] for kind, content in kernel.outputs(job) if kind == "error")
    assert "Did you mean 'l2a.aot550'?" in line
