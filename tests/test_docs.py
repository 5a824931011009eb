"""Every Python snippet of the README and the manual runs; those of a page share their variables."""

import itertools
import re
from pathlib import Path

import jax
import matplotlib
import pytest
from problems import snippets

import wlcp_jax as wlcp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def programs():
    """A page's snippets that need MuJoCo are a program of their own."""
    for page, needs_mujoco in itertools.product(PAGES, (False, True)):
        if code := [snippet for snippet in snippets(page) if ("import mujoco" in snippet) == needs_mujoco]:
            marks = [] if page.name == "README.md" and not needs_mujoco else pytest.mark.slow
            yield pytest.param(code, needs_mujoco, id=page.name + "-mujoco" * needs_mujoco, marks=marks)


@pytest.mark.parametrize(("code", "needs_mujoco"), list(programs()))
def test_snippets_run(code, needs_mujoco, tmp_path, monkeypatch):
    if needs_mujoco:
        pytest.importorskip("mujoco.mjx")
    if "import cvxpy" in code[0]:
        pytest.importorskip("cvxpy")
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    variables = {}
    # As a reader would run them; a warning about an unsolved problem is still an error.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        for snippet in code:
            exec(snippet, variables)
    if needs_mujoco:
        assert 0 < abs(variables["slope"]) < 1
    else:
        assert variables.get("wlcp") is wlcp or callable(variables["residual"])


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8")):
            target = page.parent / (name or page.name)
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8").lower())
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], anchor


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in wlcp.__all__ if name not in text] == []
