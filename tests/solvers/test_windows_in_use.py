"""The window filters as people use them: through `despeckle` and the command line, beside OTB."""

import subprocess

import numpy as np
import pytest
from datasets import picture_score, pictures, through_pipeline
from scenes import image, pixels_of, speckled, write_tiff

from unspeckle.pipeline import despeckle
from unspeckle.solvers import get_solver
from unspeckle.solvers.windows import SOLVERS

every_filter = pytest.mark.parametrize("name", SOLVERS)
FOUR_LOOKS = {"looks": 4, "scale": "intensity", "correlation": 0}


@pytest.fixture(scope="module")
def scene():
    values = speckled((200, 230), looks=4)
    values[62:66, 126:130] *= 200  # A cluster on the corner of four tiles.
    values[np.random.default_rng(0).random(values.shape) < 0.003] = 0
    values[:, :5] = values[100:140, 50:70] = values[64, 64] = np.nan
    return values


@every_filter
@pytest.mark.parametrize(("tile", "window"), [(64, 7), (77, 3)])
def test_tiles_agree_bit_for_bit(scene, name, tile, window):
    solver = get_solver(name, window=window)
    tiled = despeckle(image(scene), solver, tile=tile, correction="none", **FOUR_LOOKS)
    assert min(tiled.data.numblocks) > 2
    np.testing.assert_array_equal(tiled, solver(scene, 4))


@every_filter
def test_the_mean_and_the_holes_are_kept(scene, name):
    clean = despeckle(image(scene), name, **FOUR_LOOKS).to_numpy()
    np.testing.assert_array_equal(np.isnan(clean), np.isnan(scene))
    assert np.nanmean(clean) == pytest.approx(np.nanmean(scene), rel=0.002)


@every_filter
def test_gains_six_decibels_at_four_looks(shared_data, name):
    truths = pictures(shared_data)[:3]
    estimator = through_pipeline(name, looks=4, correlation=0)
    assert picture_score(estimator, truths, 4) >= picture_score(np.asarray, truths, 4) + 6


@pytest.fixture(params=["town", "coast", "simulated"])
def single_look(request):
    if request.param == "simulated":
        return speckled()
    data = request.getfixturevalue("shared_data")
    if request.param == "town":
        return np.load(data / "stacks" / "single_lely_500.npy").astype(np.float32) ** 2
    return np.abs(pixels_of(data / "sar" / "s1_slc_cint16_coast.tif")[0, :, 400:900]) ** 2


@pytest.mark.parametrize(
    ("name", "otb_name", "otb_setting", "parameters"),
    [
        ("lee", "lee", ("nblooks", 1), {}),
        ("kuan", "kuan", ("nblooks", 1), {}),
        ("gamma-map", "gammamap", ("nblooks", 1), {}),
        ("frost", "frost", ("deramp", 0.1), {"damping": 0.1}),
    ],
)
def test_gives_the_pixels_of_otb(
    require_program, cli, tmp_path, single_look, name, otb_name, otb_setting, parameters
):
    noisy = write_tiff(tmp_path / "noisy.tif", single_look)
    ours, theirs = tmp_path / "ours.tif", tmp_path / "theirs.tif"
    key, value = otb_setting
    otb = [require_program("otbcli_Despeckle"), "-in", noisy, "-out", theirs, "-filter", otb_name]
    otb += [f"-filter.{otb_name}.rad", "3", f"-filter.{otb_name}.{key}", str(value)]
    subprocess.run(otb, check=True, capture_output=True)

    options = f"--solver {name} --looks 1 --scale intensity --correction none --tile 256".split()
    options += [f"--param={key}={value}" for key, value in parameters.items()]
    run = cli("run", noisy, ours, *options)
    assert run.returncode == 0, run.stderr

    inner = np.s_[3:-3, 3:-3]
    for estimate in get_solver(name, window=7, **parameters)(single_look, 1), pixels_of(ours)[0]:
        agree = np.isclose(estimate[inner], pixels_of(theirs)[0][inner], rtol=1e-3, atol=0)
        assert agree.mean() >= 0.999
