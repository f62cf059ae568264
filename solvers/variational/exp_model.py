"""The data term of Lu, Shen, Xu and Xu on the log image, which `sparse` and `exp-tv` share."""

import numpy as np

from unspeckle.solvers.protocol import Image

#: Convex, and a lift of about 1% against what TV takes off. A larger α leaves dark dots.
USUAL_SHAPE = {"alpha": 5e-4, "beta": 23.0}


def term(x: Image, g: Image, alpha: float, beta: float) -> np.ndarray:
    """Return ``x + exp(g − x) + α·(exp((x − g)/2) − β)²`` at each pixel, for ``g = ln y``."""
    root = np.exp((x - g) / 2, dtype=np.float64)
    return x + root**-2 + alpha * (root - beta) ** 2


def concavity(alpha: float, beta: float) -> float:
    """Return the term's least second derivative, negated: at most 0 if it is convex."""
    # With t = exp((x − g)/2) that derivative is 1/t² + α·t·(t − β/2), which has one minimum.
    t = np.roots([4 * alpha, -alpha * beta, 0, 0, -4]).real.max()
    return float(-(t**-2 + alpha * t * (t - beta / 2)))
