"""Filters that estimate each pixel from a window round it."""

from unspeckle.solvers.listing import Listing

SOLVERS = {
    "boxcar": Listing("boxcar:Boxcar", "The plain mean of a window: a baseline that blurs edges."),
    "lee": Listing(
        "lee:Lee", "The classic of SNAP and OTB, and the fastest adaptive filter.", recommended=True
    ),
    "enhanced-lee": Listing("lee:EnhancedLee", "Lee that leaves point targets whole."),
    "kuan": Listing("lee:Kuan", "Like Lee, and smoother at few looks."),
    "gamma-map": Listing("lee:GammaMap", "Smooths flat ground and leaves strong texture as it is."),
}
