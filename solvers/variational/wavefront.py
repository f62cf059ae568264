"""The compiled loop of `tv`: all iterations in one sweep down the image.

Each step of the sweep takes in one row, gives the row above it its first iteration, the one above
that its second, and so on; the row that has had them all goes out. The rows in flight live in a
small ring that stays in cache, and the image is read once and written once.

A row of the ring has five planes: ``z = ln x``, its extrapolation `bar`, the dual field
`(px, py)`, and ``w = y·exp(−z)``, which is carried along so that the loop needs no exponential.
Whatever is not part of the problem, a hole or the margin round the image, has NaN in `bar`,
and a difference that is NaN counts as 0. So the edge of a hole is the same as the image's.
"""

import numpy as np
from numpy import float32 as f32
from numpy.typing import NDArray

from unspeckle.solvers.compiled import inline, kernel
from unspeckle.solvers.elementary import TINY, clip, exp, log
from unspeckle.solvers.protocol import Image

# How far the starting value of a pixel can look, when there are only zeros next to it.
START_REACH = 4

Z, BAR, W, PX, PY = range(5)
# Floats in a cache line. The margin is one line wide, so that every row starts on a line.
LINE = 16


def minimise(y: Image, weight: float, tau: NDArray[f32]) -> Image:
    """Iterate on ``Σ (z + y·exp(−z)) + weight·TV(z)``, and return ``exp(z)``.

    Iteration k has the primal step `tau[k]`, and the largest dual step that this allows.
    """
    height, width = y.shape
    # One more row than those in flight stands for everything above and below the image.
    shape = (min(len(tau) + 2, height) + 1, 5, (-(-width // LINE) + 2) * LINE)
    memory = np.zeros(np.prod(shape) + LINE, f32)
    ring = memory[-memory.ctypes.data // 4 % LINE :][: np.prod(shape)].reshape(shape)
    ring[:, : W + 1] = np.nan
    x = np.empty_like(y)
    _sweep(y, f32(weight), tau, ring, np.zeros((2, width + 2), f32), x)
    return x


@kernel
def _sweep(
    y: Image, weight: f32, tau: NDArray[f32], ring: NDArray[f32], columns: Image, x: Image
) -> None:
    height, iterations, outside = len(y), len(tau), len(ring) - 1
    for front in range(height + iterations):
        if front < height:
            _start(y, front, columns, ring[front % outside])
        for k in range(max(front - height, 0), min(front, iterations)):
            i = front - 1 - k
            above = (i - 1) % outside if i > 0 else outside
            below = (i + 1) % outside if i < height - 1 else outside
            _dual_step(ring, i % outside, below, f32(0.125) / tau[k], weight)
            _primal_step(ring, i % outside, above, f32(1) / tau[k])
        if front >= iterations:
            i = front - iterations
            _finish(ring[i % outside, Z], y[i], x[i])


@inline
def _dual_step(ring: NDArray[f32], row: int, below: int, sigma: f32, weight: f32) -> None:
    """Move p up the gradient of `bar`, and back into the disc of radius `weight`."""
    for n in range(ring.shape[2] - 2 * LINE):
        j = n + LINE
        dx = ring[row, BAR, j + 1] - ring[row, BAR, j]
        dy = ring[below, BAR, j] - ring[row, BAR, j]
        px = ring[row, PX, j] + sigma * (dx if dx == dx else f32(0))
        py = ring[row, PY, j] + sigma * (dy if dy == dy else f32(0))
        length = np.sqrt(px * px + py * py)
        shrink = weight / (length if length > weight else weight)
        ring[row, PX, j] = px * shrink
        ring[row, PY, j] = py * shrink


@inline
def _primal_step(ring: NDArray[f32], row: int, above: int, inverse_tau: f32) -> None:
    """Take one Newton step on the data term's prox, short enough for a series to update w."""
    for n in range(ring.shape[2] - 2 * LINE):
        j = n + LINE
        z, w = ring[row, Z, j], ring[row, W, j]
        divergence = (ring[row, PX, j] - ring[row, PX, j - 1]) + (
            ring[row, PY, j] - ring[above, PY, j]
        )
        moved = z + clip((divergence + (w - f32(1))) / (inverse_tau + w), f32(-0.5), f32(0.5))
        d = moved - z  # The step as rounded, or w would drift away from z.
        series = f32(1) - d * (f32(1 / 2) - d * (f32(1 / 6) - d * f32(1 / 24)))
        ring[row, Z, j] = moved
        ring[row, BAR, j] = moved + d
        ring[row, W, j] = w - w * d * series


@inline
def _start(y: Image, i: int, columns: Image, row: Image) -> None:
    """Start row `i` at the mean of the valid pixels in each 3×3 window."""
    height, width = y.shape
    for j in range(width):
        columns[0, j + 1] = columns[1, j + 1] = 0
    for k in range(max(i - 1, 0), min(i + 2, height)):
        for j in range(width):
            valid = y[k, j] == y[k, j]
            # Both in sixteenths, so that the largest floats do not overflow.
            columns[0, j + 1] += y[k, j] * f32(1 / 16) if valid else f32(0)
            columns[1, j + 1] += f32(1 / 16) if valid else f32(0)
    dark = False
    for j in range(width):
        total = columns[0, j] + columns[0, j + 1] + columns[0, j + 2]
        mean = total / (columns[1, j] + columns[1, j + 1] + columns[1, j + 2])
        row[Z, j + LINE] = mean if y[i, j] == y[i, j] else y[i, j]
        dark |= mean < TINY
    if dark:
        for j in range(width):
            if row[Z, j + LINE] < TINY:
                row[Z, j + LINE] = _wider_mean(y, i, j)
    for j in range(width):
        mean = row[Z, j + LINE]
        w = y[i, j] / mean
        row[Z, j + LINE] = row[BAR, j + LINE] = log(mean)
        row[W, j + LINE] = f32(0) if w < f32(1e-20) else w  # Denormal numbers are slow.
        row[PX, j + LINE] = row[PY, j + LINE] = 0


@inline
def _wider_mean(y: Image, i: int, j: int) -> f32:
    """Start a pixel among zeros from farther away. If all is zero there too, leave it out."""
    total, count = 0.0, 0
    for k in range(max(i - START_REACH, 0), min(i + START_REACH + 1, y.shape[0])):
        for n in range(max(j - START_REACH, 0), min(j + START_REACH + 1, y.shape[1])):
            if y[k, n] == y[k, n]:
                total += y[k, n]
                count += 1
    return f32(total / count if total / count >= TINY else np.nan)


@inline
def _finish(z: NDArray[f32], y: NDArray[f32], x: NDArray[f32]) -> None:
    """Leave the log domain. A pixel that took no part keeps its value, NaN or zero."""
    for j in range(len(x)):
        estimate, given = exp(z[j + LINE]), y[j]
        x[j] = estimate if estimate == estimate else given
