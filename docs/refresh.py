"""Rewrite the printed output and the figures of the README and the manual: python docs/refresh.py

A text block that follows a Python block is that block's output. A picture that follows one is the
figure that it left open.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

import qmix

BLOCK = r"(?s)(```python\n(.*?)```)(\n\n```text\n.*?```)?(\n\n!\[[^\]]*\]\(([^)]*)\))?"


def refresh(page):
    """Run one page's examples, and put what they give in its place."""
    names = {"qmix": qmix}

    def run(match):
        block, code, shown, picture, target = match.groups()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        if picture:
            plt.gcf().savefig(page.parent / target, dpi=90)
        plt.close("all")
        output = f"\n\n```text\n{printed.getvalue()}```" if shown else ""
        return block + output + (picture or "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(re.sub(BLOCK, run, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    here = Path(__file__).resolve().parent
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    for each in chosen or [here.parent / "README.md", *sorted(here.glob("*.md"))]:
        refresh(each)
