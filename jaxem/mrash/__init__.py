"""Mr.ASH: empirical Bayes regression with an adaptive shrinkage prior."""

from jaxem.base.keywords import guard_exports
from jaxem.mrash.cross_validation import CrossValidation, cross_validate
from jaxem.mrash.designs.operators import Operator
from jaxem.mrash.designs.preparing import prepare
from jaxem.mrash.diagnostic import check_z_scores
from jaxem.mrash.draws import Draws
from jaxem.mrash.fitting import fit
from jaxem.mrash.many import Failure, fit_many
from jaxem.mrash.methods.coordinate import Model
from jaxem.mrash.methods.gradient.model import GradientModel
from jaxem.mrash.pure import solve, solve_z_scores
from jaxem.mrash.pure_bootstrap import solve_bootstrap
from jaxem.mrash.resampling import Bootstrap, bootstrap
from jaxem.mrash.result import Fit
from jaxem.mrash.solutions import FullSolution, Solution
from jaxem.mrash.summary_statistics import fit_summary_statistics, fit_z_scores
from jaxem.mrash.trend.fitting import trend_filter
from jaxem.mrash.trend.result import TrendFit

__all__ = [
    "Bootstrap",
    "CrossValidation",
    "Draws",
    "Failure",
    "Fit",
    "FullSolution",
    "GradientModel",
    "Model",
    "Operator",
    "Solution",
    "TrendFit",
    "bootstrap",
    "check_z_scores",
    "cross_validate",
    "fit",
    "fit_many",
    "fit_summary_statistics",
    "fit_z_scores",
    "prepare",
    "solve",
    "solve_bootstrap",
    "solve_z_scores",
    "trend_filter",
]
guard_exports(globals())
