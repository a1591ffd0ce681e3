"""Nonlinear models beside R's nlme, a mean model: python benchmarks/nonlinear.py

Each time is for a whole call with standard errors. nlme is timed where Rscript is installed.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import qmix

from timing import cholesterol, mixedlm, peak_memory, seconds, show, timed

LOGISTIC = "weight ~ SSlogis(Time, Asym, xmid, scal)"
VIRAL = "lgviral ~ log10(exp(p1 - p2 * day / 100) + exp(p3 - p4 * day / 100))"
BIEXPONENTIAL = "conc ~ SSbiexp(time, A1, lrc1, A2, lrc2)"
THREE = (
    "soybean",
    LOGISTIC,
    {"parameters": "Asym + xmid + scal ~ 1 + (1 | Plot)"},
    "fixed = Asym + xmid + scal ~ 1, groups = ~Plot, start = c(19, 55, 8)",
)
MODELS = {
    "Soybean, three effects": (*THREE, {}),
    "The same by SAEM": (*THREE, {"method": "saem"}),
    "Soybean, 13 coefficients, q = 0.95": (
        "soybean",
        LOGISTIC,
        {
            "parameters": [
                "Asym ~ C(Year) * Variety + (1 | Plot)",
                "xmid ~ C(Year) + Variety",
                "scal ~ C(Year)",
            ]
        },
        "fixed = list(Asym ~ Year * Variety, xmid ~ Year + Variety, "
        "scal ~ Year), random = Asym ~ 1 | Plot, "
        "start = c(19, rep(0, 5), 55, rep(0, 3), 8, 0, 0)",
        {"q": 0.95},
    ),
    "Indometh": (
        "indometh",
        BIEXPONENTIAL,
        {
            "parameters": ["A1 + lrc1 + A2 ~ 1 + (1 | Subject)", "lrc2 ~ 1"],
            "cov_struct": "diagonal",
        },
        "fixed = A1 + lrc1 + A2 + lrc2 ~ 1, random = pdDiag(A1 + lrc1 + A2 ~ 1), "
        "groups = ~Subject, start = c(2.8, 0.8, 0.5, -1.3)",
        {},
    ),
    "HIV, four effects": (
        "hiv",
        VIRAL,
        {
            "parameters": ["p1 + p2 + p3 ~ 1 + (1 | ind)", "p4 ~ I(cd4 / 100) + (1 | ind)"],
            "start": {"p1": 10, "p2": 20, "p3": 5, "p4": 1},
        },
        "fixed = list(p1 + p2 + p3 ~ 1, p4 ~ I(cd4 / 100)), random = p1 + p2 + p3 + p4 ~ 1 | ind, "
        "start = c(11, 30, 6, -1, 0.5)",
        {},
    ),
}
_HIV = MODELS["HIV, four effects"]
MODELS["The same with its limit, by deconvolution"] = (
    *_HIV[:2],
    {**_HIV[2], "left": 2},
    None,  # nlme takes no limit.
    {},
)


def nlme(data, formula, arguments):
    """Return the time, or None if R is absent or its fit fails."""
    if arguments is None or shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.dropna(axis=1).to_csv(Path(folder) / "data.csv", index=False)
        fit = f"summary(nlme({formula}, data, {arguments}))"
        script = "library(nlme); data <- read.csv('data.csv', stringsAsFactors = TRUE);"
        script += "if (!is.null(data$Year)) data$Year <- factor(data$Year);"
        script += f"first <- system.time({fit})[3];"
        script += f"cat(if (first > 3) first else median(replicate(3, system.time({fit})[3])))"
        run = subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, text=True)
    return float(run.stdout) if run.returncode == 0 else None


def fitted(name, formula, options, fit):
    return qmix.nlqmm(formula, qmix.datasets.load(name), **options).fit(**fit)


def compare(name, formula, options, arguments, fit):
    own, res = timed(partial(fitted, name, formula, options, fit))
    peer = nlme(qmix.datasets.load(name), formula, arguments)
    return [
        seconds(own),
        f"{seconds(peer)} ({peer / own:.2g} times)" if peer else "none",
        f"{res.llf:.2f}",
    ]


class Design(NamedTuple):
    """A curve with effects on its first two parameters, and normal errors."""

    formula: str
    times: list[float]
    means: dict[str, float]
    sds: tuple[float, float, float]  # Of the two effects, and of the errors.
    curve: Callable
    start: dict[str, float] | None = None

    def drawn(self, groups):
        """Return a sample."""
        rng = np.random.default_rng(0)
        group = np.repeat(np.arange(groups), len(self.times))
        t = np.tile(self.times, groups)
        first, second, *rest = self.means.values()
        effects = (rng.normal(size=(groups, 2)) * self.sds[:2])[group]
        y = self.curve(t, first + effects[:, 0], second + effects[:, 1], *rest)
        return pd.DataFrame({"id": group, "t": t, "y": rng.normal(y, self.sds[2])})

    def fit(self, data, **options):
        """Fit the median."""
        first, second, *rest = self.means
        parameters = [f"{first} + {second} ~ 1 + (1 | id)", *(f"{name} ~ 1" for name in rest)]
        options = {"formula": self.formula, "start": self.start, **options}
        return qmix.nlqmm(data=data, parameters=parameters, **options).fit()

    @property
    def for_nlme(self):
        """The same model's arguments in R."""
        names = list(self.means)
        start = ", ".join(map(str, (self.start or self.means).values()))
        random = " + ".join(names[:2])
        return f"fixed = {' + '.join(names)} ~ 1, random = {random} ~ 1 | id, start = c({start})"


DESIGNS = {
    "Saturating": Design(
        "y ~ SSasympOrig(t, top, rate)",
        [0.5, 1, 2, 3, 4, 6, 8, 12],
        {"top": 10, "rate": -1},
        (1.5, 0.3, 0.5),
        lambda t, top, rate: top * (1 - np.exp(-np.exp(rate) * t)),
    ),
    "Logistic": Design(
        "y ~ SSlogis(t, top, mid, width)",
        list(np.linspace(14, 84, 10)),
        {"top": 20, "mid": 55, "width": 8},
        (3, 4, 1),
        lambda t, top, mid, width: top / (1 + np.exp((mid - t) / width)),
    ),
    "Emax, with no self-start": Design(
        "y ~ base + top * t / (exp(half) + t)",
        [0, 1, 2, 4, 8, 16, 32, 64],
        {"base": 5, "top": 20, "half": 2},
        (1, 3, 1),
        lambda t, base, top, half: base + top * t / (np.exp(half) + t),
        {"base": 4, "top": 15, "half": 1.5},
    ),
}


def against_nlme():
    for groups in (200, 2000):
        for name, design in DESIGNS.items():
            data = design.drawn(groups)
            own, _ = timed(partial(design.fit, data))
            peer = nlme(data, design.formula, design.for_nlme)
            yield [name, f"{groups:,}", seconds(own), f"{own / peer:.2f}" if peer else "none"]


def in_mixedlm_fits():
    unit, _ = timed(partial(mixedlm, cholesterol(), ["t", "sex", "age"], True))
    fits = {"Soybean, three effects": (THREE, 0.5)}
    fits |= {f"HIV, q = {q}": (_HIV, q) for q in (0.05, 0.5, 0.95)}
    for name, (spec, q) in fits.items():
        own, res = timed(partial(fitted, *spec[:3], {"q": q}), budget=8)
        yield [name, seconds(own), f"{own / unit:.2f}", f"{res.llf_error:.2f}"]


def growth():
    design = DESIGNS["Logistic"]
    before = None
    for groups in (200, 2000, 20_000):
        own, _ = timed(partial(design.fit, design.drawn(groups)))
        yield [f"{groups:,}", seconds(own), f"{own / before:.1f}" if before else "", peak_memory()]
        before = own


def own_function():
    design = DESIGNS["Logistic"]
    data = design.drawn(200)
    written, _ = timed(partial(design.fit, data, start=design.means))
    own, _ = timed(partial(design.fit, data, formula="y", curve=design.curve, start=design.means))
    return own / written


if __name__ == "__main__":
    show(["Curve", "Groups", "qmix", "Over nlme's time"], against_nlme())
    show(["Model", "qmix", "In MixedLM fits of cholesterol", "llf_error"], in_mixedlm_fits())
    show(
        ["Model", "qmix", "nlme", "qmix's llf"],
        [[name, *compare(*spec)] for name, spec in MODELS.items()],
    )
    show(["Groups of ten rows", "Time", "Over the row above", "Peak memory"], growth())
    print(f"As a function of the user's, 200 groups take {own_function():.1f} times as long.")
