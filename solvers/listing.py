"""How a family of solvers lists its members without importing them."""

from typing import NamedTuple


class Listing(NamedTuple):
    """One line of the table `SOLVERS`, which every subpackage keeps in its ``__init__``."""

    #: "module:Class", within the family's subpackage.
    target: str
    #: What the solver is good for, in a line.
    summary: str
    #: Whether it is one of the few that most people should use.
    recommended: bool = False
