"""Mr.ASH: empirical Bayes regression with an adaptive shrinkage prior."""

from jaxem.mrash.data import prepare
from jaxem.mrash.fitting import fit
from jaxem.mrash.gradient import GradientModel
from jaxem.mrash.operators import Operator
from jaxem.mrash.pure import Solution, solve
from jaxem.mrash.resampling import Bootstrap, bootstrap
from jaxem.mrash.result import Fit
from jaxem.mrash.steps import Model
from jaxem.mrash.summaries import fit_summary_statistics, fit_z_scores
from jaxem.mrash.trend import TrendFit, trend_filter
from jaxem.mrash.validation import CrossValidation, cross_validate

__all__ = [
    "Bootstrap",
    "CrossValidation",
    "Fit",
    "GradientModel",
    "Model",
    "Operator",
    "Solution",
    "TrendFit",
    "bootstrap",
    "cross_validate",
    "fit",
    "fit_summary_statistics",
    "fit_z_scores",
    "prepare",
    "solve",
    "trend_filter",
]
