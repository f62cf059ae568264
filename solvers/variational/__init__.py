"""Methods that minimise a data term plus a penalty on roughness."""

from unspeckle.solvers.listing import Listing

SOLVERS = {
    "tv": Listing(
        "tv:TotalVariation",
        "The default: sharp edges and smooth fields, faster than a Lee filter.",
        recommended=True,
    ),
}
