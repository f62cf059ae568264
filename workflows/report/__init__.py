"""Pages that show a result: each is one file, which needs no network."""

from unspeckle.workflows.report.page import Page

__all__ = ["Page"]
