"""`unspeckle solvers`."""

import itertools
import shutil
import textwrap

from unspeckle.workflows import console


def solvers() -> None:
    """List the solvers: what each is good for, and its parameters.

    \b
    Example:
      unspeckle solvers
    """
    from unspeckle.solvers import catalogue

    entries = catalogue()
    indent = " " * (max(len(entry.name) for entry in entries) + 4)
    width = max(60, min(shutil.get_terminal_size().columns, 100))
    groups = itertools.groupby(entries, lambda e: "start here" if e.recommended else e.family)
    for heading, group in groups:
        console.say(heading.capitalize())
        for entry in group:
            settings = ", ".join(
                f"{key}={_shown(value)}" for key, value in entry.parameters.items()
            )
            for start, text in ((f"  {entry.name}", entry.summary or "-"), ("", settings)):
                first = start.ljust(len(indent))
                for line in textwrap.wrap(
                    text, width, initial_indent=first, subsequent_indent=indent
                ):
                    console.say(line)
        console.say("")
    console.say("Choose with --solver NAME, and set with -p KEY=VALUE. 'auto' follows the speckle.")


def _shown(value: object) -> str:
    return "auto" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
