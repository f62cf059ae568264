"""`python -m unspeckle.workflows` is the command `unspeckle`."""

from unspeckle.workflows.cli import main

main()
