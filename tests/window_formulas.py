"""The window filters as their formulas state them: one pixel at a time, in float64."""

import itertools

import numpy as np
from scipy import stats

from unspeckle.solvers.windows.lee_sigma import sigma_range


def square(image, i, j, radius):
    """The square round a pixel, with NaN beyond the border."""
    margin = radius + 32
    padded = np.pad(image, margin, constant_values=np.nan)
    return padded[i + 32 : i + 33 + 2 * radius, j + 32 : j + 33 + 2 * radius]


def valid(values):
    values = np.asarray(values)
    return values[~np.isnan(values)]


def variation(values):
    values = valid(values)
    return values.var(ddof=1) / values.mean() ** 2 if values.size > 1 and values.any() else 0


def mmse(y, values, cu2):
    m, ci2 = valid(values).mean(), variation(values)
    return m + (1 - cu2 / ci2) / (1 + cu2) * (y - m) if ci2 > cu2 else m


def each_pixel(formula):
    def whole(image, *arguments, **parameters):
        image = image.astype(float)
        result = np.full(image.shape, np.nan)
        for i, j in np.argwhere(~np.isnan(image)):
            result[i, j] = formula(image, i, j, *arguments, **parameters)
        return result

    return whole


@each_pixel
def median(image, i, j, looks, window=7):
    return np.median(valid(square(image, i, j, window // 2)))


@each_pixel
def lee(image, i, j, looks, window=7):
    values = valid(square(image, i, j, window // 2))
    m, ci2 = values.mean(), variation(values)
    return m + (1 - 1 / looks / ci2) * (image[i, j] - m) if ci2 > 1 / looks else m


@each_pixel
def kuan(image, i, j, looks, window=7):
    return mmse(image[i, j], square(image, i, j, window // 2), 1 / looks)


@each_pixel
def enhanced_lee(image, i, j, looks, window=7, damping=1):
    values = valid(square(image, i, j, window // 2))
    ci, cu, cmax = np.sqrt([variation(values), 1 / looks, 1 + 2 / looks])
    w = 1 if ci <= cu else 0 if ci >= cmax else np.exp(-damping * (ci - cu) / (cmax - ci))
    return w * values.mean() + (1 - w) * image[i, j]


@each_pixel
def gamma_map(image, i, j, looks, window=7):
    values = valid(square(image, i, j, window // 2))
    y, m, ci2, cu2 = image[i, j], values.mean(), variation(values), 1 / looks
    if not cu2 < ci2 < 2 * cu2:
        return m if ci2 <= cu2 else y
    alpha = (1 + cu2) / (ci2 - cu2)
    b = alpha - looks - 1
    return (b * m + np.sqrt(b**2 * m**2 + 4 * alpha * looks * m * y)) / (2 * alpha)


@each_pixel
def frost(image, i, j, looks, damping, window=7, distance="euclidean"):
    values = square(image, i, j, window // 2)
    dy, dx = np.abs(np.indices(values.shape) - window // 2)
    d = np.hypot(dy, dx) if distance == "euclidean" else np.maximum(dy, dx)
    weights = np.exp(-damping * variation(values) * d)
    return np.average(valid(values), weights=weights[~np.isnan(values)])


@each_pixel
def refined_lee(image, i, j, looks, window=7, noise="local"):
    radius, spacing = {3: (1, 1), 5: (1, 1), 7: (1, 2), 9: (2, 2), 11: (2, 3)}[window]
    blocks = [
        valid(square(image, i + dy, j + dx, radius))
        for dy, dx in itertools.product((-spacing, 0, spacing), repeat=2)
    ]
    means = [block.mean() if block.size else np.nan for block in blocks]
    full = np.ones((window, window), bool)
    left, lower_left = np.indices(full.shape)[1] <= window // 2, np.tril(full)
    halves = {  # By the block that they face, in reading order.
        **{0: lower_left[::-1], 1: left.T, 2: lower_left.T, 3: left},
        **{5: left[:, ::-1], 6: lower_left, 7: left.T[::-1], 8: lower_left[:, ::-1]},
    }
    half = full
    if pairs := [(k, 8 - k) for k in (3, 2, 1, 0) if not np.isnan(means[k] + means[8 - k])]:
        a, b = max(pairs, key=lambda pair: abs(means[pair[0]] - means[pair[1]]))
        half = halves[a if abs(means[a] - means[4]) < abs(means[b] - means[4]) else b]
    calmest = sorted(variation(block) for block in blocks if block.size > 1 and block.any())[:5]
    cu2 = np.mean(calmest) if calmest and noise == "local" else 1 / looks
    return mmse(image[i, j], square(image, i, j, window // 2)[half], cu2)


def lee_sigma(image, looks, window=7, sigma=0.9, target_window=3, cluster=6):
    low, high, deviation = sigma_range(looks, sigma)
    seldom = stats.gamma(looks, scale=1 / looks).ppf(0.999)

    @each_pixel
    def is_bright(image, i, j):
        around = valid(square(image, i, j, 16))
        return np.mean(around > image[i, j]) < 0.02 and image[i, j] > seldom * around.mean()

    @each_pixel
    def is_among(marked, i, j, least):
        return np.nansum(square(marked, i, j, target_window // 2)) >= least

    bright = is_bright(image) == 1
    kept = bright & (is_among(bright & (is_among(bright, cluster) == 1), 1) == 1)

    @each_pixel
    def filtered(image, i, j):
        y = image[i, j]
        guess = mmse(y, square(image, i, j, target_window // 2), 1 / looks)
        values = valid(square(image, i, j, window // 2))
        values = values[(low * guess <= values) & (values <= high * guess)]
        return mmse(y, values, deviation**2) if values.size and not kept[i, j] else y

    return filtered(image)


@each_pixel
def idan(image, i, j, looks, window=7, size=None):
    cu, seed = looks**-0.5, np.median(valid(square(image, i, j, 1)))

    def alike(place):
        return abs(image[place] - seed) <= 2 / 3 * cu * seed

    met, ring = {(i, j)}, {(i, j)}
    region = set(filter(alike, ring))
    while ring and len(region) < (size or window**2):
        around = {(y + dy, x + dx) for y, x in ring for dy in (-1, 0, 1) for dx in (-1, 0, 1)}
        new = {(y, x) for y, x in around - met if 0 <= y < len(image) and 0 <= x < len(image.T)}
        ring = set(filter(alike, new))
        met, region = met | new, region | ring
    mean = np.mean([image[place] for place in region]) if region else seed
    region |= {place for place in met if abs(image[place] - mean) <= 2 * cu * mean}
    return mmse(image[i, j], [image[p] for p in region], cu**2) if region else image[i, j]


def srad(image, looks, iterations=32, step=0.5, decay=1 / 6):
    y = image.astype(float)
    for t in step * np.arange(iterations):
        p = np.pad(y, 1, constant_values=np.nan)
        rises = np.nan_to_num(
            [p[:-2, 1:-1] - y, p[2:, 1:-1] - y, p[1:-1, :-2] - y, p[1:-1, 2:] - y]
        )
        north, south, west, east = rises
        laplacian, q02 = rises.sum(axis=0), np.exp(-2 * decay * t) / looks
        with np.errstate(all="ignore"):
            q2 = ((rises**2).sum(axis=0) / 2 - laplacian**2 / 16) / (y + laplacian / 4) ** 2
            c = np.nan_to_num(np.clip(1 / (1 + (q2 - q02) / (q02 * (1 + q02))), 0, 1))
        below, right = np.roll(c, -1, axis=0), np.roll(c, -1, axis=1)
        y = y + step / 4 * (c * north + below * south + c * west + right * east)
    return y
