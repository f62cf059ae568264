"""The window filters against their formulas, and on awkward images."""

import numpy as np
import pytest
import window_formulas
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage, stats
from speckled import speckle

from unspeckle.solvers import ParameterError, get_solver
from unspeckle.solvers.windows import SOLVERS
from unspeckle.solvers.windows.lee_sigma import sigma_range

every_filter = pytest.mark.parametrize("name", SOLVERS)


def flat(shape, looks, seed=0):
    return np.random.default_rng(seed).gamma(looks, 1 / looks, shape).astype(np.float32)


def awkward(looks):
    """A slanting shore, a ship and a point, with zeros, holes and an islet in a hole."""
    image = flat((30, 34), looks)
    rows, columns = np.indices(image.shape)
    image[2 * rows + columns > 50] *= 0.05
    image[5:8, 6:10] *= 300
    image[12, 15] = 80
    image[np.random.default_rng(1).random(image.shape) < 0.02] = 0
    image[20:28, 1:9] = 0
    image[np.random.default_rng(2).random(image.shape) < 0.03] = np.nan
    image[:9, 24:] = np.nan
    image[2, 30] = 2
    return image


@pytest.mark.parametrize("looks", [1, 4.4])
@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        *((name, {}) for name in SOLVERS if name not in ("boxcar", "frost")),
        ("median", {"window": 3}),
        ("lee", {"window": 3}),
        ("kuan", {"window": 41}),
        ("enhanced-lee", {"window": 5, "damping": 2.5}),
        ("frost", {"window": 11, "damping": 0.1}),
        ("frost", {"damping": 2, "distance": "chessboard"}),
        ("refined-lee", {"window": 3}),
        ("refined-lee", {"window": 11, "noise": "looks"}),
        ("lee-sigma", {"window": 9, "sigma": 0.6, "target_window": 5, "cluster": 5}),
        ("idan", {"window": 3}),
        ("idan", {"size": 1}),
        ("srad", {"iterations": 9, "step": 1, "decay": 0}),
    ],
    ids=str,
)
def test_follows_its_formula(name, parameters, looks):
    image = awkward(looks)
    expected = getattr(window_formulas, name.replace("-", "_"))(image, looks, **parameters)
    estimate = get_solver(name, **parameters)(image, looks)
    np.testing.assert_allclose(estimate, expected, rtol=1e-4, atol=1e-12)


def test_the_median_is_scipys_across_its_blocks():
    image, inner = flat((100, 160), 1), np.s_[3:-3, 3:-3]
    expected = ndimage.median_filter(image, 7)
    np.testing.assert_array_equal(get_solver("median")(image, 1)[inner], expected[inner])


@every_filter
@pytest.mark.parametrize("unit", [2.0**-34, 2.0**40, 2.0**90])
def test_a_unit_that_rounds_nothing_changes_nothing(name, unit):
    solver, image = get_solver(name), awkward(4)
    np.testing.assert_allclose(solver(image * unit, 4) / unit, solver(image, 4), 1e-6, 1e-20)


@every_filter
@pytest.mark.parametrize("unit", [1e-10, 1e12])
def test_any_unit_gives_the_same_pixels(name, unit):
    solver, image = get_solver(name), awkward(4)
    np.testing.assert_allclose(solver(image * unit, 4) / unit, solver(image, 4), 1e-4, 1e-12)


@every_filter
def test_a_bright_target_leaves_no_trace_beyond_the_halo(name):
    solver = get_solver(name)
    sea = 1e-10 * flat((12, 200), 4)
    with_ship = sea.copy()
    with_ship[5, 3] = 1e12
    far = np.s_[:, 4 + solver.halo :]
    np.testing.assert_array_equal(solver(with_ship, 4)[far], solver(sea, 4)[far])


@pytest.mark.parametrize("name", ["enhanced-lee", "gamma-map"])
def test_dark_pixels_beside_a_bright_target_are_not_lost_in_rounding(name):
    sea = 1e-3 * flat((7, 7), 4)
    sea[3, 3] = 1e9
    np.testing.assert_array_equal(get_solver(name)(sea, 4), sea)


@every_filter
@given(
    image=arrays(
        np.float32,
        array_shapes(min_dims=2, max_dims=2, max_side=12),
        elements=st.sampled_from([0, np.nan]) | st.floats(2.0**-60, 2.0**90, width=32),
    ),
    looks=st.floats(1e-30, 1e30) | st.floats(0.5, 10),
    window=st.sampled_from([3, 7, 9]),
)
def test_stays_within_the_range_of_the_data(name, image, looks, window):
    estimate = get_solver(name, window=window)(image, looks)
    valid = ~np.isnan(image)
    assert np.isnan(estimate[~valid]).all()
    assert (estimate[valid] >= 0).all()
    assert (estimate[valid] <= 1.00001 * image[valid].max(initial=0)).all()


@every_filter
def test_a_constant_image_stays_as_it_is(name):
    image = np.full((9, 11), 0.1, np.float32)
    np.testing.assert_allclose(get_solver(name)(image, 4), image, rtol=1e-6)


@every_filter
def test_a_larger_window_is_smoother(name):
    image = flat((96, 96), 4)
    small, medium, large = (get_solver(name, window=n)(image, 4).std() for n in (3, 7, 11))
    assert small > medium > large


@every_filter
@pytest.mark.parametrize("window", [1, 6, -3, 7.5, 1001])
def test_a_bad_window_gets_the_values_allowed(name, window):
    with pytest.raises(ParameterError, match=rf"{name}: window must be .*odd, at least 3 and at"):
        get_solver(name, window=window)


@pytest.mark.parametrize(
    ("name", "parameter", "value", "allowed"),
    [
        ("frost", "damping", -1, "at least 0"),
        ("frost", "distance", "snap", "'euclidean' or 'chessboard'"),
        ("lee-sigma", "sigma", 90, "at least 0.05 and at most 0.999"),
        ("lee-sigma", "target_window", 4, "odd"),
        ("idan", "size", 0, "at least 1 and at most 500"),
        ("srad", "step", 2, "at most 1"),
    ],
)
def test_a_bad_parameter_gets_the_values_allowed(name, parameter, value, allowed):
    with pytest.raises(ParameterError, match=f"{parameter} must be .*{allowed}"):
        get_solver(name, **{parameter: value})


@pytest.mark.parametrize(
    ("looks", "sigma", "published"),
    [
        (1, 0.5, (0.436, 1.920, 0.4057)),
        (1, 0.9, (0.084, 3.941, 0.8191)),
        (2, 0.7, (0.418, 1.972, 0.4062)),
        (3, 0.8, (0.419, 1.965, 0.3892)),
        (4, 0.9, (0.378, 2.094, 0.3991)),
    ],
)
def test_sigma_ranges_are_those_of_the_published_table(looks, sigma, published):
    assert (np.abs(np.subtract(sigma_range(looks, sigma), published)) < (0.015, 0.015, 0.002)).all()


@given(looks=st.floats(0.5, 1000), sigma=st.floats(0.05, 0.999))
def test_a_sigma_range_holds_its_share_with_a_mean_of_one(looks, sigma):
    low, high, deviation = sigma_range(looks, sigma)
    speckle = stats.gamma(looks, scale=1 / looks)
    values = speckle.ppf(speckle.cdf(low) + sigma * (np.arange(5000) + 0.5) / 5000)
    assert speckle.cdf(high) - speckle.cdf(low) == pytest.approx(sigma)
    assert (values.mean(), values.std()) == pytest.approx((1, deviation), rel=2e-3)


def test_lee_sigma_keeps_a_ship_but_no_clump_of_plain_speckle():
    rng = np.random.default_rng(0)
    sea = speckle((200, 200), rng, 4, correlation=0.6).astype(np.float32)
    sea[50:53, 60:64] *= 100
    with_clusters, without = (get_solver("lee-sigma", cluster=n)(sea, 4) for n in (6, 10))
    np.testing.assert_array_equal(with_clusters[50:53, 60:64], sea[50:53, 60:64])
    assert (with_clusters != without).sum() == 12


def test_srad_keeps_the_sum():
    image = awkward(1)
    assert np.nansum(get_solver("srad")(image, 1)) == pytest.approx(np.nansum(image), rel=1e-6)
