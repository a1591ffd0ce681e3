"""``python -m qmix compile`` builds every kernel, so that no later fit has to."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Sequence

import joblib

import qmix

_ORTHODONT = "distance ~ age + (age | Subject)"


def _linear() -> None:
    qmix.lqmm(_ORTHODONT, qmix.datasets.load("orthodont")).fit()


def _several_factors() -> None:
    formula = "lead ~ treatment + (1 | id) + (1 | week)"
    qmix.lqmm(formula, qmix.datasets.load("tlc")).fit(cov_type="sandwich")


def _deconvolution() -> None:
    data = qmix.datasets.load("orthodont")
    for limit in (None, data.distance.median()):
        qmix.lqmm(_ORTHODONT, data, left=limit).fit(0.75, method="deconvolution")


def _curves() -> None:
    data = qmix.datasets.simulate_nonlinear(20)
    parameters = ["B ~ 1 + (1 | id)", "A + xmid + scal ~ 1"]
    model = qmix.nlqmm("y ~ SSfpl(t, A, B, xmid, scal)", data, parameters=parameters)
    model.fit(cov_type="sandwich")
    model.fit(method="deconvolution")


def _mixtures() -> None:
    data = qmix.datasets.load("orthodont")
    qmix.fmqr("distance ~ age + (1 | Subject)", data, n_components=2).fit(cov_type="none")


# Small fits that between them call every kernel. The slowest come first.
FITS = {
    "curves": _curves,
    "linear models": _linear,
    "several factors": _several_factors,
    "deconvolution": _deconvolution,
    "mixtures": _mixtures,
}


def _quietly(name: str, fit: Callable[[], None]) -> str:
    with warnings.catch_warnings(action="ignore", category=qmix.QmixWarning):
        fit()
    return name


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(prog="python -m qmix")
    commands = parser.add_subparsers(dest="command", required=True)
    command = commands.add_parser("compile", help="build every kernel, and keep it on disk")
    command.add_argument("--jobs", type=int, help="how many at once (default: one for each core)")
    jobs = parser.parse_args(arguments).jobs
    if jobs is not None and jobs < 1:
        parser.error("--jobs must be at least 1")
    workers = joblib.Parallel(
        min(jobs or joblib.cpu_count(), len(FITS)), return_as="generator_unordered"
    )
    for name in workers(joblib.delayed(_quietly)(*each) for each in FITS.items()):
        print(f"Ready: {name}", flush=True)


if __name__ == "__main__":
    main()
