"""The examples in the README and the manual run, page by page, and print what they show."""

import re
from pathlib import Path

import pytest

import qmix

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", *(pytest.param(page, marks=pytest.mark.slow) for page in MANUAL)]
NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+)?"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, dataset, plt, tmp_path, monkeypatch, capsys):
    text, names = page.read_text(encoding="utf-8"), {"qmix": qmix}
    for target in re.findall(r"\]\(([^):#]+)[)#]", text):
        assert (page.parent / target).exists(), target
    for name in re.findall(r'datasets\.load\("(\w+)"\)', text):
        dataset(name)
    monkeypatch.chdir(tmp_path)
    for code, shown in re.findall(r"(?s)```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", text):
        exec(code, names)
        printed = capsys.readouterr().out
        if shown:
            assert re.sub(NUMBER, "", printed).split() == re.sub(NUMBER, "", shown).split()
            # Counts of iterations, like last digits, may differ between machines.
            ours, theirs = (re.findall(r"-?\d+\.\d+", each) for each in (printed, shown))
            assert list(map(float, ours)) == pytest.approx(list(map(float, theirs)), 0.01, 0.0101)
