"""Give any solver's estimate the mean intensity of the data, place by place.

With `y` the data, `x` the estimate and `w` the share of a pixel that is not a scatterer,

    out = (1 - w)·y + w·x · Sᵀ B (B S w·y / B S w·x)

`S` spreads pixels over the nodes of a coarse grid in (level of `x`, row, column), with weights that
add up to 1, and `B` blurs each level in space. As `B` is symmetric, Σ out = Σ y. As levels do not mix,
bright ground pays little to dark ground beside it. docs/mean.md has the figures and limits.

The kernels take a block of pixels at a time, and sweep it whole once for each level that it
holds: these are few, and a sweep vectorises where a scatter to each pixel's own nodes does not.
"""

import numpy as np
from numpy.typing import NDArray

from unspeckle.pipeline.scatterers import DARKEST, RADIUS, positive, speckle_share
from unspeckle.solvers.compiled import inline, kernel

_CELL = 8

ALIGNMENT = _CELL
"""Arrays must start on a multiple of this in the scene, so that all tiles see the same grid."""

REACH = 3 * _CELL + RADIUS
"""The smallest halo that makes an aligned tile exact: two blurs, one cell and the median."""

# Nodes lie on the corners of cells. This is a pixel's weight on the node after it.
_AFTER = ((np.arange(_CELL) + 0.5) / _CELL).astype(np.float32)
_BEFORE = 1 - _AFTER

# A float's bits, read as an integer, are its logarithm to base 2, linear within each octave.
_OCTAVES_PER_LEVEL = 3
_LEVELS_PER_BIT = np.float32(1 / (_OCTAVES_PER_LEVEL * 2**23))
_DARKEST_BITS = DARKEST.view(np.int32)
_LEVELS = 69  # Enough for all that `positive` returns.
_LARGEST_RATIO = np.float32(1e38)

_BLOCK = 256  # Columns swept at a time; a block is one cell high.
_ZERO, _QUARTER, _HALF, _ONE, _THREE_HALVES = np.float32([0, 0.25, 0.5, 1, 1.5])


def keep_mean(data: NDArray, estimate: NDArray) -> NDArray[np.float32]:
    """Correct `estimate` so that it has the local mean, and exactly the sum, of `data`.

    Parameters
    ----------
    data
        2-D intensity in any unit. NaN is missing; zero and negative values are measurements.
    estimate
        A solver's result, finite wherever `data` is. It may be zero or negative.

    Returns
    -------
    A new float32 array, NaN where `data` is. Neither argument is changed.
    """
    if data.ndim != 2 or data.shape != estimate.shape:
        raise ValueError(f"Expected two images of one shape, got {data.shape} and {estimate.shape}")
    data, estimate = _read_only(data), _read_only(estimate)
    out = np.empty(data.shape, np.float32)
    if out.size == 0:
        return out
    nodes = [-(-side // _CELL) + 1 for side in data.shape]
    # Levels that no pixel is on are never touched, and so never get memory from the system.
    grid = np.zeros((_LEVELS, 2, *nodes), np.float32)

    speckle_share(data, estimate, out)
    for level in np.flatnonzero(_spread(data, estimate, out, grid)):
        _sums_to_gain(*grid[level])
    _apply_gain(data, estimate, out, grid)
    return out


def _read_only(image: NDArray) -> NDArray[np.float32]:
    """Give every input the one array type that the kernels are compiled for."""
    view = np.require(image, np.float32, ["C", "A", "E"]).view()
    view.flags.writeable = False
    return view


@kernel
def _spread(data: NDArray, estimate: NDArray, share: NDArray, grid: NDArray) -> NDArray:
    """Add S w·y and S w·x to the grid's two planes, and return which levels were used."""
    used = np.zeros(_LEVELS, np.bool_)
    block = np.empty((3, _CELL, _BLOCK), np.float32)
    sums = np.empty((2, 2, _BLOCK), np.float32)
    for top in range(0, data.shape[0], _CELL):
        for left in range(0, data.shape[1], _BLOCK):
            first, last = _load(data, estimate, share, top, left, block)
            for level in range(first, last + 1):
                used[level] = True
                for i in range(_BLOCK):
                    y_above = y_below = x_above = x_below = _ZERO
                    for k in range(_CELL):
                        weight = _on_level(block[2, k, i], level)
                        y, x = weight * block[0, k, i], weight * block[1, k, i]
                        y_above += _BEFORE[k] * y
                        y_below += _AFTER[k] * y
                        x_above += _BEFORE[k] * x
                        x_below += _AFTER[k] * x
                    sums[0, 0, i], sums[0, 1, i] = y_above, y_below
                    sums[1, 0, i], sums[1, 1, i] = x_above, x_below
                for plane in range(2):
                    for side in range(2):
                        nodes = grid[level, plane, top // _CELL + side, left // _CELL :]
                        _add_to_nodes(sums[plane, side], nodes)
    return used


@kernel
def _apply_gain(data: NDArray, estimate: NDArray, share: NDArray, grid: NDArray) -> None:
    """Read each pixel's gain from the grid's first plane; the result replaces `share`."""
    height, width = data.shape
    block = np.empty((3, _CELL, _BLOCK), np.float32)
    gain = np.empty((_CELL, _BLOCK), np.float32)
    edges = np.zeros((2, _BLOCK), np.float32)
    for top in range(0, height, _CELL):
        for left in range(0, width, _BLOCK):
            first, last = _load(data, estimate, share, top, left, block)
            for k in range(_CELL):
                for i in range(_BLOCK):
                    gain[k, i] = _ZERO
            for level in range(first, last + 1):
                for side in range(2):
                    _from_nodes(grid[level, 0, top // _CELL + side, left // _CELL :], edges[side])
                for i in range(_BLOCK):
                    above, below = edges[0, i], edges[1, i]
                    for k in range(_CELL):
                        here = _BEFORE[k] * above + _AFTER[k] * below
                        gain[k, i] += _on_level(block[2, k, i], level) * here
            for k in range(min(_CELL, height - top)):
                y, out = data[top + k, left:], share[top + k, left:]
                for i in range(min(_BLOCK, width - left)):
                    out[i] = (_ONE - out[i]) * y[i] + block[1, k, i] * gain[k, i]


@kernel
def _load(
    data: NDArray, estimate: NDArray, share: NDArray, top: int, left: int, block: NDArray
) -> tuple[int, int]:
    """Fill `block` with w·y, w·x and the level of x; return the first and last level in it."""
    rows, columns = min(_CELL, data.shape[0] - top), min(_BLOCK, data.shape[1] - left)
    if rows < _CELL or columns < _BLOCK:
        flat = block.reshape(-1)
        for i in range(flat.size):
            flat[i] = _ZERO
    first, last = np.int32(_LEVELS), np.int32(-3)
    for k in range(rows):
        ys, xs, ws = data[top + k, left:], estimate[top + k, left:], share[top + k, left:]
        weighted_y, weighted_x, levels = block[0, k], block[1, k], block[2, k]
        for i in range(columns):
            y, x, w = ys[i], positive(xs[i]), ws[i]
            level = np.float32(np.int32(np.float32(x).view(np.int32) - _DARKEST_BITS))
            level *= _LEVELS_PER_BIT
            weighted_y[i] = w * y if w > _ZERO else _ZERO
            weighted_x[i] = w * x
            levels[i] = level
            first = min(first, np.int32(level) if w > _ZERO else np.int32(_LEVELS))
            last = max(last, np.int32(level) if w > _ZERO else np.int32(-3))
    return int(first), int(last) + 2


@inline
def _on_level(position: np.float32, level: int) -> np.float32:
    """Weigh by a quadratic B-spline: with linear weights, the picture would vary with the unit."""
    distance = abs(position - (np.float32(level) - _HALF))
    outer, inner = _THREE_HALVES - distance, _HALF - distance
    outer, inner = outer if outer > _ZERO else _ZERO, inner if inner > _ZERO else _ZERO
    return _HALF * outer * outer - _THREE_HALVES * inner * inner


@inline
def _add_to_nodes(columns: NDArray, nodes: NDArray) -> None:
    carried = _ZERO
    cells = min(_BLOCK // _CELL, nodes.size - 1)
    for cell in range(cells):
        before = after = _ZERO
        for k in range(_CELL):
            before += _BEFORE[k] * columns[cell * _CELL + k]
            after += _AFTER[k] * columns[cell * _CELL + k]
        nodes[cell] += carried + before
        carried = after
    nodes[cells] += carried


@inline
def _from_nodes(nodes: NDArray, columns: NDArray) -> None:
    for cell in range(min(_BLOCK // _CELL, nodes.size - 1)):
        before, after = nodes[cell], nodes[cell + 1]
        for k in range(_CELL):
            columns[cell * _CELL + k] = _BEFORE[k] * before + _AFTER[k] * after


@kernel
def _sums_to_gain(y: NDArray, x: NDArray) -> None:
    """Replace one level's sums `y` by B (B y / B x)."""
    _blur(y)
    _blur(x)
    for row in range(y.shape[0]):
        for i in range(y.shape[1]):
            ratio = y[row, i] / x[row, i] if x[row, i] > _ZERO else _ZERO
            ratio = ratio if ratio < _LARGEST_RATIO else _LARGEST_RATIO
            y[row, i] = ratio if ratio > -_LARGEST_RATIO else -_LARGEST_RATIO
    _blur(y)


@kernel
def _blur(plane: NDArray) -> None:
    """Blur in place by (1, 2, 1) / 4 each way. Repeating the edge nodes keeps this symmetric."""
    rows, columns = plane.shape
    above, line = np.empty(columns, np.float32), np.empty(columns + 2, np.float32)
    for row in range(rows):
        here, below = plane[row], plane[min(row + 1, rows - 1)]
        for i in range(columns):
            line[i + 1] = _HALF * here[i] + _QUARTER * ((above[i] if row else here[i]) + below[i])
            above[i] = here[i]
        line[0], line[-1] = line[1], line[-2]
        for i in range(columns):
            here[i] = _HALF * line[i + 1] + _QUARTER * (line[i] + line[i + 2])
