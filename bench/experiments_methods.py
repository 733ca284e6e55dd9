"""The methods that `bench.experiments` compares, behind one signature."""

import functools
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench import harness

# The elastic net's shares of the lasso penalty, chosen by cross-validation.
L1_RATIOS = (0.1, 0.5, 0.9)
# The usual concavities, which are also ncvreg's.
CONCAVITY = {"MCP": 3.0, "SCAD": 3.7}
# A path ends at this share of the penalty that keeps nothing: ncvreg's if p > n, and if not.
PATH_END = {True: 0.05, False: 0.001}


class Tuning(NamedTuple):
    """How much work cross-validation does."""

    n_folds: int
    n_penalties: int


class Estimate(NamedTuple):
    coef: np.ndarray
    intercept: float
    selected: np.ndarray | None = None
    status: int | None = None
    seconds: float | None = None  # if the method ran in another process


Method = Callable[[np.ndarray, np.ndarray, Tuning], Estimate]


def mr_ash(X: np.ndarray, y: np.ndarray, tuning: Tuning, **options: Any) -> Estimate:
    from jaxem import mrash

    fit = mrash.fit(X, y, progress=False, **options)
    return Estimate(fit.coef, float(fit.intercept), fit.lfsr < 0.05, fit.status)


def mr_ash_from_cv_lasso(X: np.ndarray, y: np.ndarray, tuning: Tuning) -> Estimate:
    return mr_ash(X, y, tuning, init=elastic_net(X, y, tuning, l1_ratio=1.0).coef)


def least_squares(X: np.ndarray, y: np.ndarray, tuning: Tuning) -> Estimate:
    solution = np.linalg.lstsq(np.column_stack([np.ones(len(X)), X]), y)[0]
    return Estimate(solution[1:], solution[0])


def ridge(X: np.ndarray, y: np.ndarray, tuning: Tuning) -> Estimate:
    """Leave-one-out cross-validation, which for ridge regression is exact and cheap."""
    from sklearn.linear_model import RidgeCV

    fit = RidgeCV(alphas=len(X) * np.logspace(-4, 4, tuning.n_penalties)).fit(X, y)
    return Estimate(fit.coef_, float(fit.intercept_))


def elastic_net(X: np.ndarray, y: np.ndarray, tuning: Tuning, l1_ratio: Any = L1_RATIOS) -> Estimate:
    from sklearn.linear_model import ElasticNetCV

    end = 0.01 if X.shape[1] > len(X) else 0.0001  # as in glmnet
    fit = ElasticNetCV(l1_ratio=l1_ratio, alphas=tuning.n_penalties, eps=end, cv=tuning.n_folds).fit(X, y)
    return Estimate(fit.coef_, float(fit.intercept_), fit.coef_ != 0)


def nonconvex(X: np.ndarray, y: np.ndarray, tuning: Tuning, name: str) -> Estimate:
    """skglm's solver along a warm-started path, which is how these penalties find good local optima."""
    from skglm import datafits, penalties, solvers
    from skglm.utils.jit_compilation import compiled_clone
    from sklearn.model_selection import KFold

    datafit = compiled_clone(datafits.Quadratic())
    penalty = compiled_clone({"MCP": penalties.MCPenalty, "SCAD": penalties.SCAD}[name](1.0, CONCAVITY[name]))
    solver = solvers.AndersonCD(fit_intercept=False, tol=1e-3)
    scale = y.std()
    largest = np.abs(X.T @ (y - y.mean())).max() / (len(X) * scale)
    alphas = largest * np.geomspace(1, PATH_END[X.shape[1] > len(X)], tuning.n_penalties)

    def path(X: np.ndarray, y: np.ndarray, alphas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # The concavity is defined for columns of variance 1.
        means = X.mean(axis=0)
        sds = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf)
        coefs = solver.path((X - means) / sds, (y - y.mean()) / scale, datafit, penalty, alphas)[1]
        coefs = coefs * scale / sds[:, None]
        return coefs, y.mean() - means @ coefs

    errors = np.zeros(len(alphas))
    for train, test in KFold(tuning.n_folds).split(X):
        coefs, intercepts = path(X[train], y[train], alphas)
        errors += ((y[test, None] - X[test] @ coefs - intercepts) ** 2).sum(axis=0)
    coefs, intercepts = path(X, y, alphas[: errors.argmin() + 1])
    return Estimate(coefs[:, -1], intercepts[-1], coefs[:, -1] != 0)


@functools.cache
def _r_session() -> subprocess.Popen:
    """It ends when this process does, and closes its input."""
    command = ["Rscript", str(harness.ROOT / "bench" / "peers" / "susie.R")]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def susie(X: np.ndarray, y: np.ndarray, tuning: Tuning) -> Estimate:
    session = _r_session()
    n, p = X.shape
    assert session.stdin and session.stdout
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "data"
        np.concatenate([y, X.ravel(order="F")]).tofile(file)
        print(file, n, p, sep="\t", file=session.stdin, flush=True)
        if session.stdout.readline().strip() != "done":
            _r_session.cache_clear()
            raise RuntimeError("susieR failed; its message is above.")
        values = np.fromfile(file)
    return Estimate(values[2 : p + 2], values[1], values[p + 2 :] > 0.95, seconds=values[0])


METHODS: dict[str, Method] = {
    "Mr.ASH": mr_ash,
    "Mr.ASH, gradient": functools.partial(mr_ash, method="gradient"),
    "Mr.ASH, from zero": functools.partial(mr_ash, init="zero"),
    "Mr.ASH, from CV lasso": mr_ash_from_cv_lasso,
    "SuSiE": susie,
    "lasso": functools.partial(elastic_net, l1_ratio=1.0),
    "elastic net": elastic_net,
    "ridge": ridge,
    "MCP": functools.partial(nonconvex, name="MCP"),
    "SCAD": functools.partial(nonconvex, name="SCAD"),
    "least squares": least_squares,
}
_warmed: set[tuple[Any, ...]] = set()


def fit_timed(name: str, X: np.ndarray, y: np.ndarray, tuning: Tuning) -> Estimate:
    """Fit, and measure the CPU time apart from imports and compilation, by JAX (for each shape) or Numba."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # jaxem's statuses are in the table; the rivals keep their own caps
        if (situation := (name, X.shape if name.startswith("Mr.ASH") else None)) not in _warmed:
            METHODS[name](X, y, tuning)
            _warmed.add(situation)
        began = time.process_time()
        estimate = METHODS[name](X, y, tuning)
    return estimate._replace(seconds=time.process_time() - began) if estimate.seconds is None else estimate
