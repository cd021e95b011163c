"""Imports every module and runs a tiny demo with DVC in the working directory; `make lowest` calls this."""

import importlib
import json
import os
import pkgutil
import subprocess
from pathlib import Path

import numpy as np
import yaml

import enmap_nb
from enmap_nb.formats.parameters import OutputParameters
from enmap_nb.pipeline.scenes import open_results
from enmap_nb.plots.explorer import Explorer
from enmap_nb.simulate.datatake import Datatake
from enmap_nb.simulate.parameters import Parameters

SCENE = {"lines": 32, "columns": 32}

for module in pkgutil.walk_packages(enmap_nb.__path__, "enmap_nb."):
    importlib.import_module(module.name)

Datatake(Parameters(**SCENE)).write(Path("order"))
subprocess.run(["enmap-nb", "init", "work", "order/raw"], check=True)
os.chdir("work")
(scene,) = yaml.safe_load(Path("params.yaml").read_text())["scenes"]
subprocess.run(["dvc", "repro"], check=True)

assert json.loads(Path("results", scene, "reports/l2a.json").read_text())["tiles"] == 1
tile = enmap_nb.open_product(Path("results", scene, "l2a"))
near_infrared = tile["reflectance"].sel(wavelength=860, method="nearest")
assert 0.05 < near_infrared.mean() < 0.6
for container in ("cog", "bil", "jpeg2000", "netcdf", "zarr"):
    folder = enmap_nb.formats.write_product(tile, container, OutputParameters(format=container))
    np.testing.assert_allclose(enmap_nb.open_product(folder)["reflectance"], tile["reflectance"], atol=1e-4)
Explorer(open_results(None, None)).layout().save("explorer.html")
print("The tiny demo works.")
