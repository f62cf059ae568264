"""Rank solvers by the picture that they give through `despeckle`, beside their cost.

    python benchmarks/quality.py                       # every registered solver
    python benchmarks/quality.py tv tv:lam=3 boxcar    # these, with parameters after a colon

`datasets.py` defines the scores. The cost is the solver's alone, on a 512×512 picture at L=4.
"""

import argparse
import time
from typing import NamedTuple

import numpy as np
from datasets import SITES, picture_score, pictures, speckled, stack, stack_score, through_pipeline

from unspeckle.solvers import ParameterError, Solver, catalogue, get_solver


class Scores(NamedTuple):
    """PSNR in dB at one and four looks, the scatter in dB at each site, and CPU µs per pixel."""

    one_look: float
    four_looks: float
    lely: float
    limagne: float
    cost: float


def score(solver: Solver) -> Scores:
    """Score a solver. On the real stacks it gets the looks and correlation as estimated."""
    truths = pictures()
    psnr = [
        picture_score(through_pipeline(solver, looks=looks, correlation=0), truths, looks)
        for looks in (1, 4)
    ]
    scatter = [stack_score(through_pipeline(solver), stack(site)) for site in SITES]
    mosaic = np.block([truths[:2], truths[2:4]])
    return Scores(*psnr, *scatter, cost(solver, speckled(mosaic, 4).astype(np.float32), 4))


def cost(solver: Solver, image: np.ndarray, looks: float) -> float:
    """Return the least CPU time in µs per pixel, of as many runs as fit a quarter of a second."""
    times: list[float] = []
    while sum(times) < 0.25:
        start = time.process_time()
        solver(image, looks)
        times.append(time.process_time() - start)
    return min(times) / image.size * 1e6


def parse(text: str) -> Solver:
    """Make a solver from ``name`` or ``name:key=value,key=value``."""
    name, _, settings = text.partition(":")
    pairs = (setting.partition("=") for setting in settings.split(",") if setting)
    return get_solver(name, **{key: value for key, _, value in pairs})


def main() -> None:
    """Print the ranking as a Markdown table, best first."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("solvers", nargs="*", metavar="NAME[:KEY=VALUE,…]")
    names = parser.parse_args().solvers or [entry.name for entry in catalogue()]
    try:
        solvers = {name: parse(name) for name in names}
    except ParameterError as error:
        parser.error(str(error))
    scores = {name: score(solver) for name, solver in solvers.items()}

    print("| Solver | PSNR, L=1 | PSNR, L=4 | `lely` | `limagne` | CPU µs per pixel |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for name, row in sorted(scores.items(), key=lambda item: -sum(item[1][:2])):
        print("| `{}` | {:.2f} | {:.2f} | {:.3f} | {:.3f} | {:.2g} |".format(name, *row))


if __name__ == "__main__":
    main()
