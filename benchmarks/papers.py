"""Print the papers' tables beside our figures, without the mean correction and with it.

    python benchmarks/papers.py                    # all of them: some minutes
    python benchmarks/papers.py midal --draws 10   # one solver's rows, over more noise draws

`paper_tables.py` says which pictures it needs.
"""

import argparse

import numpy as np
import papers_frames
import papers_variational
from datasets import DATA, speckled
from paper_tables import Row, measure, picture

from unspeckle.solvers import get_solver

TABLES = {
    "Bioucas-Dias and Figueiredo: relative error": papers_variational.BIOUCAS_DIAS,
    "Durand, Fadili and Nikolova: PSNR at the picture's range": [
        *papers_frames.ROWS,
        *papers_variational.DURAND,
    ],
    "Lu, Shen, Xu and Xu: PSNR at 255": papers_variational.LU,
}


def line(row: Row, draws: int) -> str:
    """Measure a row, and return it as a line of Markdown."""
    digits = 4 if row.score == "relative error" else 2
    ours = zip(*(measure(row, looks, draws) for looks in row.printed), strict=True)
    cells = [
        ", ".join(filter(None, [f"`{row.solver}`", row.note])),
        row.picture,
        ", ".join(map(str, row.printed)),
        *(
            " ".join(f"{x:.{digits}f}" for x in figures)
            for figures in [row.printed.values(), *ours]
        ),
    ]
    return f"| {' | '.join(cells)} |"


def objective(estimate: np.ndarray, noisy: np.ndarray, looks: float, lam: float) -> float:
    """Return the objective of `tv`, `midal` and `split-bregman`, counted from a perfect fit."""
    z, ratio = np.log(estimate, dtype=float), noisy / estimate
    steps = (np.diff(z, axis=axis, append=z.take([-1], axis)) for axis in (0, 1))
    return float(looks * np.sum(ratio - np.log(ratio) - 1) + lam * np.hypot(*steps).sum())


def print_objectives() -> None:
    """Show that the three solvers of one model meet, on MIDAL's first experiment."""
    noisy = speckled(picture("Cameraman", (0.03, 0.9)), 3)
    print(
        "### One objective\n\n| Solver | Default count | 2000 iterations |\n| --- | ---: | ---: |"
    )
    for name in ("tv", "midal", "split-bregman"):
        solvers = get_solver(name, lam=2), get_solver(name, lam=2, iterations=2000)
        values = (objective(solver(noisy, 3), noisy, 3, 2) for solver in solvers)
        print("| `{}` | {:.1f} | {:.1f} |".format(name, *values))


def main() -> None:
    """Print the tables as Markdown."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("solvers", nargs="*", metavar="NAME")
    parser.add_argument("--draws", type=int, default=3, help="noise draws (default: 3)")
    arguments = parser.parse_args()
    known = sorted({row.solver for rows in TABLES.values() for row in rows})
    if set(arguments.solvers) - set(known):
        parser.error(f"The tables have rows for: {', '.join(known)}.")
    if arguments.draws < 1:
        parser.error("--draws must be at least 1.")
    if not (DATA / "images").is_dir():
        parser.error(f"There are no pictures in {DATA}: set UNSPECKLE_DATA.")
    wanted = arguments.solvers or known

    for title, rows in TABLES.items():
        if chosen := [row for row in rows if row.solver in wanted]:
            print(f"### {title}\n\n| Solver | Picture | Looks | Paper | Ours | Corrected |")
            print("| --- " * 6 + "|")
            for row in chosen:
                print(line(row, arguments.draws), flush=True)
            print()
    if {"midal", "split-bregman"} & set(wanted):
        print_objectives()


if __name__ == "__main__":
    main()
