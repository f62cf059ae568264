import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from unspeckle.solvers import get_solver


@pytest.mark.parametrize("window", [3, 7, 41])
def test_is_the_mean_of_the_valid_pixels(window):
    rng = np.random.default_rng(0)
    image = rng.exponential(size=(17, 30)).astype(np.float32)
    image[rng.random(image.shape) < 0.2] = np.nan
    image[3, 4] = 1e20  # A running sum would never recover from this.
    padded = np.pad(image.astype(float), window // 2, constant_values=np.nan)
    expected = np.nanmean(sliding_window_view(padded, (window, window)), axis=(2, 3))
    expected[np.isnan(image)] = np.nan
    np.testing.assert_allclose(get_solver("boxcar", window=window)(image, 1), expected, rtol=1e-6)


def test_masked_pixels_are_missing():
    image = np.ma.masked_equal([[1, 3, 999]], 999)
    np.testing.assert_array_equal(get_solver("boxcar")(image, 1), [[2, 2, np.nan]])
