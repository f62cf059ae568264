"""Simulated scenes of known looks and correlation, made apart from the package's simulator."""

import numpy as np
from scipy import ndimage, special, stats


def fields(shape, rng, field=32, span_db=16):
    """A patchwork of square fields, off any grid of powers of two."""
    levels = rng.uniform(-span_db / 2, span_db / 2, [length // field + 2 for length in shape])
    rows, columns = ((np.arange(length) + 5) // field for length in shape)
    return 0.05 * 10 ** (levels[np.ix_(rows, columns)] / 10)


def gaussian_field(shape, rng, correlations, spectrum="gaussian"):
    """Unit Gaussian noise with these lag-1 correlations down the rows and along them."""
    noise = rng.standard_normal(shape)
    for axis, correlation in enumerate(correlations):
        lag = np.abs(np.fft.fftfreq(shape[axis], 1 / shape[axis]))
        covariance = correlation ** (lag**2 if spectrum == "gaussian" else lag)
        gain = np.sqrt(np.maximum(np.fft.rfft(covariance).real, 0))
        spectra = np.fft.rfft(noise, axis=axis) * np.expand_dims(gain, 1 - axis)
        noise = np.fft.irfft(spectra, shape[axis], axis=axis)
    return noise


def speckle(shape, rng, looks, correlation=0.0, kind="fields"):
    """Speckle of mean 1. `kind` is "fields", "copula" or "markov" (a copula with a long tail)."""
    correlations = np.broadcast_to(correlation, 2).astype(float)
    if not correlations.any():
        return rng.gamma(looks, 1 / looks, shape)
    if kind == "fields":
        parts = round(2 * looks)
        squares = (gaussian_field(shape, rng, np.sqrt(correlations)) ** 2 for _ in range(parts))
        return sum(squares) / parts
    normal = gaussian_field(shape, rng, correlations, "gaussian" if kind == "copula" else kind)
    knots = np.linspace(-6, 6, 1201)
    return np.interp(normal, knots, stats.gamma.ppf(special.ndtr(knots), looks) / looks)


def texture(shape, rng, deviation_db):
    """Fine log-normal texture."""
    rough = ndimage.gaussian_filter(rng.standard_normal(shape), 1.0)
    return 10 ** (deviation_db * rough / rough.std() / 10)


def in_scale(intensity, scale):
    """The float32 values that a file in `scale` would hold."""
    convert = {"intensity": np.asarray, "amplitude": np.sqrt, "db": lambda x: 10 * np.log10(x)}
    return convert[scale](intensity).astype(np.float32)
