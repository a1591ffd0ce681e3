"""The group bootstrap: whole groups are drawn with replacement, and enter as weights."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from qmix.core.records import Estimates, Problem, Solution, Solver
from qmix.core.sample import Sample
from qmix.errors import DataError, check_choice, check_count, check_jobs, check_seed
from qmix.inference.covariance import Replicates, Uncertainty
from qmix.inference.parallel import progress_bar
from qmix.runtime.threads import serial_blas, with_callers_limit
from qmix.runtime.workers import Workers

N_BOOT = 200
_BATCH_ROWS = 10_000  # Rows times quantiles in one task: enough to outweigh sending it.
_MOST_QUICK_ROWS = 5000  # With these two, a bootstrap takes seconds.
_MOST_QUICK_EFFECTS = 2
_MOST_DESIGN_LEVERAGE = 0.3  # With under four groups at a level, many resamples lack that level.
_REFUSALS = (DataError, np.linalg.LinAlgError)
_UNSUPPORTED = "drew groups that cannot support the model"


@dataclass(frozen=True)
class Resampling:
    """The options of a bootstrap."""

    n_boot: int = N_BOOT
    seed: int = 0
    n_jobs: int = 1
    interval: str = "normal"
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_count("n_boot", self.n_boot, least=2)
        check_seed(self.seed)
        check_jobs(self.n_jobs)
        check_choice("interval", self.interval, ("normal", "percentile"))


def can_stand_in(sample: Sample) -> bool:
    """Tell whether a bootstrap is quick and sound enough to replace a sandwich unasked."""
    if len(sample.y) > _MOST_QUICK_ROWS or sample.z.shape[1] > _MOST_QUICK_EFFECTS:
        return False
    x = np.linalg.qr(sample.x)[0]
    return bool(np.linalg.eigvalsh(sample.cross(x, x)).max() < _MOST_DESIGN_LEVERAGE)


def resampled_weights(
    weights: np.ndarray, frequency: bool, seed: int, replicate: int
) -> np.ndarray:
    """Return one replicate's weights. They depend on the seed and its number alone."""
    rng = np.random.default_rng([seed, replicate])
    if frequency:
        return rng.multinomial(int(weights.sum()), weights / weights.sum()).astype(float)
    return weights * np.bincount(
        rng.integers(len(weights), size=len(weights)), minlength=len(weights)
    )


def bootstrap(
    solver: Solver, sample: Sample, frequency: bool, fits: Sequence[Estimates], options: Resampling
) -> list[Replicates]:
    """Refit every quantile to the same resamples."""
    size = min(max(_BATCH_ROWS // (len(sample.y) * len(fits)), 1), 10)
    batches = [
        range(first, min(first + size, options.n_boot)) for first in range(0, options.n_boot, size)
    ]
    outcomes: list[list[np.ndarray | str]] = []
    # Closing the generator, also on Ctrl-C, cancels the tasks and stops the workers.
    with (
        progress_bar(options.progress, "bootstrap", options.n_boot, "replicates") as bar,
        Workers(options.n_jobs) as workers,
        closing(
            workers.map(
                with_callers_limit(_refit), (solver, sample, frequency, fits, options.seed), batches
            )
        ) as done,
    ):
        for batch in done:
            outcomes += batch
            bar.update(len(batch))
    replicates = []
    for fit, column in zip(fits, zip(*outcomes, strict=True), strict=True):
        lost = np.full(len(fit.vector()), np.nan)
        draws = np.array([lost if isinstance(item, str) else item for item in column])
        failures = dict(Counter(item for item in column if isinstance(item, str)))
        replicates.append(Replicates(draws, failures, int(options.seed), options.interval))
    return replicates


def _refit(
    work: tuple[Solver, Sample, bool, Sequence[Estimates], int], batch: range
) -> list[list[np.ndarray | str]]:
    """Return, for each replicate and quantile, the estimates or why there are none."""
    solver, sample, frequency, fits, seed = work
    outcomes: list[list[np.ndarray | str]] = []
    with serial_blas():
        for replicate in batch:
            drawn = sample.reweighted(resampled_weights(sample.weights, frequency, seed, replicate))
            try:
                problem = solver.prepare(drawn, replicate=True)
            except _REFUSALS:
                outcomes.append([_UNSUPPORTED] * len(fits))
            else:
                outcomes.append([_outcome(problem, fit) for fit in fits])
    return outcomes


def _outcome(problem: Problem, fit: Estimates) -> np.ndarray | str:
    try:
        solution = problem.solve(fit.q, fit)
    except _REFUSALS:
        return _UNSUPPORTED
    vector = solution.estimates.vector()
    settled = solution.convergence.converged and np.isfinite(vector).all()
    return vector if settled else "did not converge"


def with_drawn_bias(replicates: Replicates, solution: Solution) -> Replicates:
    """Add to each replicate a draw of any penalty's bias, which resampling cannot show."""
    if solution.smoothing is None:
        return replicates
    return _with_draws_of(solution.smoothing.bias, replicates)


def cov_without_bias(uncertainty: Uncertainty, bias: np.ndarray) -> np.ndarray:
    """Return the fixed effects' covariance, less what some rows of the penalty's bias added.

    `bias` has all the fit's rows, with zeros in place of those that are to stay.
    """
    p = bias.shape[1]
    if uncertainty.replicates is None:
        return uncertainty.cov[:p, :p] - bias.T @ bias
    return with_replicates(uncertainty, _with_draws_of(-bias, uncertainty.replicates)).cov[:p, :p]


def _with_draws_of(bias: np.ndarray, replicates: Replicates) -> Replicates:
    draws = replicates.draws.copy()
    rng = np.random.default_rng(replicates.seed).spawn(1)[0]  # Apart from the resamples'.
    draws[:, : bias.shape[1]] += rng.standard_normal((len(draws), len(bias))) @ bias
    return replace(replicates, draws=draws)


def with_replicates(uncertainty: Uncertainty, replicates: Replicates) -> Uncertainty:
    """Return the covariance of the replicates that succeeded."""
    draws = replicates.draws[replicates.succeeded]
    cov = np.cov(draws.T) if len(draws) > 1 else np.full((draws.shape[1],) * 2, np.nan)
    return replace(
        uncertainty,
        cov_type="bootstrap",
        cov=cov,
        # In a grid, other quantiles may keep the sandwich, and the joint covariance needs this.
        influence=uncertainty.influence if uncertainty.doubt else None,
        parts=None,
        replicates=replicates,
    )
