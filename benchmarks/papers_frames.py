"""Table 2 of Durand, Fadili and Nikolova (2010): their method, and block-Stein thresholding."""

from paper_tables import Row

_LOOKS = (1, 4, 10)
# Fields keeps its own range, 101 to 727: the table's MAE shows that the authors did the same.
_SPANS = {"Cameraman": (1, 256), "Fields": None, "Nîmes": (1, 256)}
_PRINTED = {
    "dfn": {
        "Cameraman": (19.61, 22.94, 26.09),
        "Fields": (23.13, 26.31, 27.99),
        "Nîmes": (22.66, 25.86, 27.78),
    },
    "block-stein": {
        "Cameraman": (19.22, 22.31, 24.40),
        "Fields": (22.60, 25.50, 27.21),
        "Nîmes": (22.18, 24.90, 26.95),
    },
}
# The town's fine detail asks for less smoothing, as it does in the paper. All else is the default.
_RETUNED = {("dfn", "Nîmes"): {"threshold": 1.6, "lam0": 0.9}}

ROWS = [
    Row(
        solver,
        picture,
        dict(zip(_LOOKS, figures, strict=True)),
        dict.fromkeys(_LOOKS, _RETUNED.get((solver, picture), {})),
        span=_SPANS[picture],
    )
    for solver, table in _PRINTED.items()
    for picture, figures in table.items()
]
