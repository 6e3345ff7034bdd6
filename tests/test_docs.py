"""The parts of the site's build that could pass in silence: the link check, and the hiding of directives."""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

DOCS = Path(__file__).parents[1] / "docs"
broken_links = runpy.run_path(str(DOCS / "build.py"))["broken_links"]
hide_directives = runpy.run_path(str(DOCS / "conf.py"))["hide_directives"]


@pytest.mark.parametrize(
    ("html", "fault"),
    [
        ('<a href="../other%20page.html?q=1#there"></a><a href="#"></a><a id="x" href="#x"></a>', None),
        ('<a href="https://example.invalid/"></a><img src="data:image/png;base64,">', None),
        ('<a href="missing.html"></a>', "not a file"),
        ('<img src="missing.png">', "not a file"),
        ('<a href="../../outside.html"></a>', "not a file"),
        ('<a href="../other%20page.html#elsewhere"></a>', "missing anchor"),
        ('<script src="https://example.invalid/math.js"></script>', "another host"),
    ],
)
def test_link_check(tmp_path, html, fault):
    (tmp_path / "site" / "part").mkdir(parents=True)
    (tmp_path / "outside.html").write_text("")
    (tmp_path / "site" / "other page.html").write_text('<h1 id="there"></h1>')
    (tmp_path / "site" / "part" / "page.html").write_text(html)
    found = broken_links(tmp_path / "site")
    assert [fault in line and line.startswith("part/page.html") for line in found] == ([True] if fault else [])


def test_directives_are_hidden_and_the_code_is_kept():
    texts = ["#| default_exp a.b", "# | export\nx = 1  # kept\n", "#| hide\nsecret()", "# a comment\nx | y"]
    cells = [{"cell_type": "code", "metadata": {}, "source": text.splitlines(keepends=True)} for text in texts]
    source = [json.dumps({"metadata": {}, "cells": cells})]
    hide_directives(SimpleNamespace(env=SimpleNamespace(doc2path=Path)), "page.ipynb", source)
    shown = [(cell["source"], cell["metadata"]) for cell in json.loads(source[0])["cells"]]
    assert shown == [("x = 1  # kept", {"tags": ["exported"]}), ("# a comment\nx | y", {})]
