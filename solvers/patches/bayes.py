"""Shrinkage of each group in a basis of its own: the Wiener filter of the pilot's covariance."""

import numpy as np
from numpy import float32 as f32

from unspeckle.solvers.compiled import kernel
from unspeckle.solvers.patches import lanes
from unspeckle.solvers.patches.blocks import AREA, average, gather, scatter, speckle_covariance
from unspeckle.solvers.patches.lanes import LANES, full, load, store
from unspeckle.solvers.patches.matrices import PANEL, gram, invert, multiply
from unspeckle.solvers.protocol import Image

# The share of a group's mean block that is filtered with the rest. What remains is kept whole.
FLATTEN = 0.4


def project(
    data: Image, pilot: Image, groups: np.ndarray, variance: float, correlation: float
) -> Image:
    """Filter amplitudes whose noise has `variance` times the square of their level.

    A group's pixels are divided by the pilot's mean block, which makes their noise alike. With
    its covariance N, and the pilot's S, a block y becomes ``y − N (S + N)⁻¹ (y − mean)``.
    """
    size = groups.shape[1]
    sums, weights = lanes.zeros(*data.shape), lanes.zeros(*data.shape)
    noise = lanes.copy(size * variance * speckle_covariance(correlation))
    shapes = [(size, AREA)] * 3 + [(AREA, AREA), (PANEL, AREA), (AREA, PANEL), (3, AREA)]
    scratch = tuple(lanes.zeros(*shape) for shape in shapes)
    _project(data, pilot, groups, noise, correlation > 0, f32(FLATTEN), scratch, sums, weights)
    return average(sums, weights, pilot)


@kernel
def _project(
    data: Image,
    pilot: Image,
    groups: np.ndarray,
    noise: np.ndarray,
    coloured: bool,
    flatten: f32,
    scratch: tuple,
    sums: Image,
    weights: Image,
) -> None:
    noisy, centred, excess, covariance, rows, columns, lines = scratch
    level, unit, mean = lines[0], lines[1], lines[2]
    for group in range(len(groups)):
        corners = groups[group]
        gather(pilot, corners, excess)
        _mean(excess, level)
        for i in range(AREA):
            unit[i] = f32(1) / level[i]
        _centre(excess, level, unit, flatten, centred)
        gram(centred, noise, covariance)
        # Keeps the pivots positive in float32, however far the ground stands above the speckle.
        for i in range(AREA):
            covariance[i, i] *= f32(1.0001)
        invert(covariance, rows, columns)

        gather(data, corners, noisy)
        _mean(noisy, mean)
        _centre(noisy, mean, unit, flatten, centred)
        multiply(centred, covariance, excess)
        if coloured:
            multiply(excess, noise, centred)
        removed, scale = (centred, f32(1)) if coloured else (excess, noise[0, 0])
        for j in range(0, AREA, LANES):
            back = load(level, j) * full(scale)
            for at in range(j, noisy.size, AREA):
                store(noisy, at, load(noisy, at) - load(removed, at) * back)
        scatter(noisy, corners, f32(1), sums, weights)


@kernel
def _mean(blocks: np.ndarray, out: np.ndarray) -> None:
    for j in range(0, AREA, LANES):
        total = full(0)
        for at in range(j, blocks.size, AREA):
            total = total + load(blocks, at)
        store(out, j, total * full(1 / len(blocks)))


@kernel
def _centre(
    blocks: np.ndarray,
    mean: np.ndarray,
    unit: np.ndarray,
    flatten: f32,
    out: np.ndarray,
) -> None:
    """Set `out` to the blocks less their flattened `mean`, times `unit`."""
    flat = f32(0)
    for i in range(AREA):
        flat += mean[i] / f32(AREA)
    for j in range(0, AREA, LANES):
        middle = load(mean, j) + full(flatten) * (full(flat) - load(mean, j))
        for at in range(j, blocks.size, AREA):
            store(out, at, (load(blocks, at) - middle) * load(unit, j))
