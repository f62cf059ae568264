"""Whole jobs, from the command line or from a script."""

__all__: list[str] = []
