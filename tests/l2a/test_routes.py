import dask
import numpy as np
import pytest

from enmap_nb import formats
from enmap_nb.pipeline import levels
from enmap_nb.pipeline.parameters import Parameters
from testbed.scenes.l2a import correct
from testbed.scores import land_chain
from tests.l2a.helpers import holds


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    return land_chain.simulated(tmp_path_factory.mktemp("simulated"), lines=64, columns=96)


def test_dlrs_l1c_gives_the_l1b_routes_reflectance(simulated, tmp_path):
    holds(land_chain.routes(*simulated, tmp_path))


def test_l2a_on_the_sensors_grid(simulated, tmp_path):
    simulation, dem = simulated
    run = correct(simulation.tiles, dem)
    with dask.config.set(scheduler="synchronous"):
        alone = run[1]["reflectance"].values
    tile = formats.open_product(formats.write_product(run[1], tmp_path / "l2a"))
    assert tile["reflectance"].dims == ("band", "line", "column")
    assert np.all(np.diff(tile["wavelength"]) > 0)
    np.testing.assert_array_equal(run[1]["reflectance"].values, alone)

    # The first 20 lines of the SWIR come from the tile before.
    truth = simulation.truth(1)["reflectance"].sortby("wavelength").values
    error = np.abs(tile["reflectance"].values - truth)[-3, :, 3:-3]
    assert np.median(error[:20]) < 0.005 and np.median(error[20:]) < 0.005
    assert tile.attrs["provenance"]["l2a_estimated_over_tiles"] == [1, 2]


def test_without_orthorectification_l1c_is_passed_over():
    parameters = Parameters.model_validate({"l1c": {"orthorectify": False}})
    assert levels.route("raw", "l2a", parameters) == ["l0", "l1b", "l2a"]
