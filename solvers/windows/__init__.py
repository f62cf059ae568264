"""Filters that estimate each pixel from a window round it."""

from unspeckle.solvers.listing import Listing

SOLVERS = {
    "boxcar": Listing("boxcar:Boxcar", "The plain mean of a window: a baseline that blurs edges."),
}
