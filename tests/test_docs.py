"""The manual's examples run, and its links lead somewhere."""

import glob
import re
import shlex
import shutil
from pathlib import Path

import pytest
from scenes import speckled, write_tiff

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    pytest.param(language, code, id=f"{page.name}-{number}")
    for page in PAGES
    for number, (language, code) in enumerate(
        re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S), 1
    )
]


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_tiff("scene.tif", speckled((2, 96, 128), looks=4), names=("VV", "VH"))
    for folder in ("scenes", "dates"):
        Path(folder).mkdir()
    for copy in ("in.tif", "scenes/a.tif", "dates/S1_20240101.tif", "dates/S1_20240113.tif"):
        shutil.copy("scene.tif", copy)


@pytest.mark.parametrize(("language", "code"), EXAMPLES)
def test_example(cli, users_folder, language, code):
    if language == "python":
        exec(code, {})
        return
    for program, *words in filter(None, (shlex.split(s, comments=True) for s in code.splitlines())):
        assert program == "unspeckle"
        done = cli(*(match for word in words for match in sorted(glob.glob(word)) or [word]))  # noqa: PTH207
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert [p.name for p in PAGES[1:] if f"(docs/{p.name})" not in PAGES[0].read_text()] == []
