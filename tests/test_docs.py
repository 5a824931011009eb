"""Every Python snippet of the README and the manual runs; those of a page share their variables."""

import re
from pathlib import Path

import jax
import matplotlib
import pytest
from problems import snippets

import wlcp_jax as wlcp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name == "README.md" else pytest.mark.slow)
        for page in PAGES
        if snippets(page)
    ],
)
def test_snippets_run(page, tmp_path, monkeypatch):
    if page.name == "mjx.md":
        pytest.importorskip("mujoco.mjx")
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    variables = {}
    # As a reader would run them; a warning about an unsolved problem is still an error.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        for snippet in snippets(page):
            exec(compile(snippet, page.name, "exec"), variables)
    assert variables["wlcp"] is wlcp


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in wlcp.__all__ if name not in text] == []
