"""The `init` argument: a name, coefficients, a dict or an earlier fit."""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array

from jaxem.base.options import check_choice
from jaxem.base.types import TableLike
from jaxem.frontend.tables import as_array
from jaxem.mrash.arrangements.arrangement import Arrangement
from jaxem.mrash.inputs.names import by_name, labels_of, per_response
from jaxem.mrash.job import Start
from jaxem.mrash.prior import stretch_of
from jaxem.mrash.result import Fit
from jaxem.mrash.settings import check_mixing, check_variances

Init: TypeAlias = str | Fit | TableLike | None


def check_start(init: Init, arrangement: Arrangement) -> Start | None:
    """Each response's starting values, or None for the lasso path."""
    if init is None or isinstance(init, str):
        return Start() if check_choice("init", init or "lasso", ("lasso", "zero")) == "zero" else None
    if isinstance(init, Fit):
        start = _from_fit(init, arrangement)
    elif isinstance(init, dict):
        start = _from_values(init, arrangement)
    else:
        start = _from_values({"coef": init}, arrangement)
    count = arrangement.n_responses

    def spread(name: str, values: Array | np.ndarray | None, *shape: int) -> np.ndarray | None:
        if values is not None and values.shape not in (shape, (1, *shape), (count, *shape)):
            expected = f"{shape} or {(count, *shape)}" if count > 1 else shape
            raise ValueError(f"init's {name} has the shape {values.shape}, but this fit needs {expected}.")
        return None if values is None else np.broadcast_to(values, (count, *shape))

    size = arrangement.settings.n_components
    return Start(
        spread("coef", start.coef, arrangement.p),
        spread("mixing", start.mixing, size),
        spread("sigma2", start.sigma2),
        spread("grid", start.stretch, size),
    )


def _from_values(values: dict[str, Any], arrangement: Arrangement) -> Start:
    for name in values:
        check_choice("Each key of init", name, ("coef", "mixing", "sigma2"))
        if name != "coef" and values[name] is not None and getattr(arrangement.settings, name) is not None:
            raise ValueError(f"init gives a start for {name}, but {name}= holds it fixed. Drop one of them.")
    coef, mixing, sigma2 = (values.get(name) for name in ("coef", "mixing", "sigma2"))
    if sigma2 is not None and arrangement.settings._is_binary:
        raise ValueError(
            'init gives a start for sigma2, but family="bernoulli" has no noise variance. Drop it.'
        )
    names = arrangement.sample.names
    sigma2 = per_response(sigma2, arrangement.sample.names.responses, "init's sigma2")
    if coef is not None:
        table = as_array(coef, "init")
        if table.values.ndim == 1 or table.values.shape == (arrangement.p, 1):
            coef = by_name(table.values.ravel(), labels_of(table), names.features, "init")
        else:
            coef = by_name(table.values, table.columns, names.features, "init")
            coef = _by_response(coef, labels_of(table), arrangement)
    return Start(
        coef,
        None if mixing is None else check_mixing(mixing, "init's mixing"),
        None if sigma2 is None else check_variances(sigma2, "init's sigma2"),
    )


def _by_response(values: Any, labels: tuple[str, ...] | None, arrangement: Arrangement) -> Any:
    """Rows in the order of the responses. Those of other responses altogether are a start like any other."""
    wanted = arrangement.sample.names.responses
    if values is None or labels is None or len(labels) == 1 or not set(labels) & set(wanted or ()):
        return values
    return by_name(values.T, labels, wanted, "init").T


def _from_fit(fit: Fit, arrangement: Arrangement) -> Start:
    settings = arrangement.settings
    earlier = fit.settings
    mixing = stretch = None
    # Weights carry over only to the grid that they belong to.
    has_same_grid = np.array_equal(settings.grid, earlier.grid)  # type: ignore[arg-type]
    if settings.prior == earlier.prior and has_same_grid and fit.mixing.shape[-1] == settings.n_components:
        mixing = fit.mixing
        if settings.stretches and settings.prior == "ash":
            stretch = stretch_of(fit.grid)
    coef = by_name(
        fit._standing_out if settings.polygenic else fit.coef,
        fit.feature_names,
        arrangement.sample.names.features,
        "init",
    )
    parts = coef, mixing, np.asarray(fit.sigma2), stretch
    return Start(*(_by_response(part, fit.response_names, arrangement) for part in parts))
