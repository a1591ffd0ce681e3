"""Nonlinear models beside R's nlme, a mean model: python benchmarks/nonlinear.py

Each time is for a whole call with standard errors. nlme is timed where Rscript is installed.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import qmix

from timing import peak_memory, seconds, show, timed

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
        script += f"cat(system.time({fit})[3])"
        run = subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, text=True)
    return float(run.stdout) if run.returncode == 0 else None


def compare(name, formula, options, arguments, fit):
    data = qmix.datasets.load(name)
    own, res = timed(lambda: qmix.nlqmm(formula, data, **options).fit(**fit), budget=3)
    peer = nlme(data, formula, arguments)
    return [
        seconds(own),
        f"{seconds(peer)} ({peer / own:.2g} times)" if peer else "none",
        f"{res.llf:.2f}",
    ]


def growth(groups):
    data = qmix.datasets.simulate_nonlinear(groups)
    parameters = ["B + xmid ~ 1 + (1 | id)", "A + scal ~ 1"]
    return timed(
        lambda: qmix.nlqmm("y ~ SSfpl(t, A, B, xmid, scal)", data, parameters=parameters).fit()
    )[0]


if __name__ == "__main__":
    show(
        ["Model", "qmix", "nlme", "qmix's llf"],
        [[name, *compare(*spec)] for name, spec in MODELS.items()],
    )
    times = {groups: growth(groups) for groups in (200, 2000)}
    rows = [
        [f"{n:,}", seconds(t), f"{t / times[n // 10]:.1f}" if n > 200 else ""]
        for n, t in times.items()
    ]
    show(["Groups of ten rows, two effects", "Time", "Over the row above"], rows)
    print(f"Peak memory: {peak_memory()}")
