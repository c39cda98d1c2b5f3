"""The page on networks in JAX, run as a reader would paste it."""

import re
import subprocess
import sys

import pytest

from tools.chapters import ROOT


def test_the_code_prints_what_its_comments_say():
    pytest.importorskip("jax")
    page = (ROOT / "book" / "network-in-jax.md").read_text("utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    printed = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    promised = re.findall(r"print\(.*  # (.*)", code)
    assert set(printed) == set(promised) == {"True"} and len(printed) >= len(promised) == 3
