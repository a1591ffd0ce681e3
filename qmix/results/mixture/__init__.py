"""The results of a finite mixture: `results`, with its `predictor` and its `log_odds`."""

from qmix.results.mixture.log_odds import LogOddsByQuantile
from qmix.results.mixture.results import MixtureResults, classes_by_quantile

__all__ = ["LogOddsByQuantile", "MixtureResults", "classes_by_quantile"]
