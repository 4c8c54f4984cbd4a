import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import streamst

ROOT = Path(streamst.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path.read_text("utf-8")
    for path in sorted(ROOT.rglob("*.py"))
}
PAPERS = ["maths.dynbps", "batch.harmonics", "batch.mv_stdm", "batch.predictive_process"]


@pytest.mark.parametrize("module", [name for name, text in SOURCES.items() if ">>> " in text])
def test_the_examples_run(module):
    outcome = doctest.testmod(importlib.import_module(module), optionflags=doctest.NORMALIZE_WHITESPACE)
    assert outcome.attempted and not outcome.failed


def exists(name):
    try:
        return pkgutil.resolve_name(name) is not None
    except (ImportError, AttributeError):
        return False


@pytest.mark.parametrize("paper", PAPERS)
def test_a_papers_entry_file_names_code_that_exists(paper):
    package = importlib.import_module(f"streamst.{paper}")
    names = [name.removesuffix(".py") for name in re.findall(r"`([\w.]+)`", package.__doc__)]
    homes = (f"streamst.{paper}", f"streamst.{paper}.reference", "streamst")
    assert len(names) > 8
    assert [name for name in names if not any(exists(f"{home}.{name}") for home in homes)] == []
