"""Work on the species a batch at a time, on every core or device. Between batches it can be interrupted."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxem.assam.species.fields import EachAlone, fit_moved, move_curves
from jaxem.assam.terms.columns import Terms
from jaxem.assam.terms.structure import count_curves
from jaxem.base.devices import on_cpu
from jaxem.base.numerics import count_bytes
from jaxem.em.runtime import plan
from jaxem.em.runtime.compiling import Compiled
from jaxem.em.runtime.options import RunOptions
from jaxem.em.runtime.progress import Progress
from jaxem.em.runtime.sizes import capacity
from jaxem.em.runtime.stream import in_order
from jaxem.glm import Family
from jaxem.glm.expansion import count_pair_cells
from jaxem.glm.sites import (
    FEWEST_SPECIES,
    Sites,
    batch_width,
    count_distinct,
    padded,
    take_species,
    with_tally,
)
from jaxem.glm.special import Either
from jaxem.glm.species import Guess, fit_on_host, spread_of, workspace

# Numbers in a batch's responses and information on the host: enough to outweigh the cost of NumPy's calls.
HOST_CELLS = 2**19
# The lowest rungs of a whole compiled fit. Its time grows with the sites, and with the square of the columns.
LEAST_SITES = 128
LEAST_COLUMNS = 4
# Beyond this many sites such a fit takes longer to run than to compile.
MANY_SITES = 1000


def in_batches(
    function: Callable[[Sites, slice], Any], sites: Sites, width: int, each: int, options: RunOptions
) -> Any:
    """Join what `function(some_sites, species)` returns for `width` species, in `each` bytes, at a time."""
    firsts = range(0, sites.n_species, width)
    size = plan.Footprint(count_bytes(sites), 0, each, 0)
    remedy = "use fewer sites, covariates or basis functions"
    devices, threads, *_ = plan.make_plan(len(firsts), size, options.budget, 1, remedy)
    with Progress(sites.n_species, options.progress, unit="species") as bar:

        def work(first: int) -> PyTree:
            species = slice(first, min(first + width, sites.n_species))
            part = function(take_species(sites, lambda rows: rows[species]), species)
            bar.update(species.stop - first)
            return part

        found = list(in_order(work, firsts, list(devices) * threads))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found)


def host_batch(family: Family, sites: Sites) -> tuple[int, int]:
    """How many species the host works on at once, and the bytes that they need."""
    cells = len(sites.X) + (sites.n_own(family) + sites.n_slopes) ** 2
    width = min(max(FEWEST_SPECIES, HOST_CELLS // cells), sites.n_species)
    return width, workspace(family, sites, width)


def fit_each(
    family: Family,
    sites: Sites,
    terms: Terms | None,
    options: RunOptions,
    guess: Guess | None = None,
    curves: Either = None,
) -> EachAlone:
    """Fit each species alone: on the host, unless terms or an accelerator call for one whole program.

    Only the host uses a `guess`.
    """
    sites, terms = move_curves(sites, terms, curves)
    if terms is None and on_cpu():
        spread = spread_of(sites)

        def on_host(batch: Sites, species: slice) -> PyTree:
            return EachAlone(
                fit_on_host(family, batch, spread, guess and guess._replace(theta=guess.theta[species]))
            )

        return in_batches(on_host, sites, *host_batch(family, sites), options)

    # The fit treats all columns alike, so only their total needs a capacity.
    columns = np.asarray(sites.columns())
    sites = sites._replace(effects=columns[:, :1], X=columns[:, 1:])
    n_sites = capacity(len(columns), LEAST_SITES, rungs=2, fine_from=MANY_SITES)
    n_slopes = capacity(sites.n_slopes, LEAST_COLUMNS, rungs=2)
    p = family.n_dispersion + columns.shape[1]
    c = count_curves(curves)
    real = np.r_[:p, family.n_dispersion + 1 + n_slopes + np.arange(c)]
    m = n_basis = 0
    if terms is not None:
        m = terms.n_columns - c
        n_basis = terms.capacity
        terms = terms.padded(n_sites)
    width = batch_width(capacity(sites.n_species), n_sites, n_basis)
    width = max(FEWEST_SPECIES, 2 ** (width.bit_length() - 1))

    n_distinct = count_distinct(family, sites)
    is_wide = not count_pair_cells(n_sites, 1 + n_slopes + n_basis)
    fit_whole = Compiled(fit_moved, loops_over_products=is_wide)

    def on_device(batch: Sites, _: slice) -> PyTree:
        filled = with_tally(padded(batch, width, n_sites, 1, n_slopes), n_distinct)
        found = fit_whole(family, filled, terms, curves)
        fits, fields, smooths = jax.tree.map(lambda rows: np.asarray(rows)[: batch.n_species], found)
        fits, smooths = (
            each
            and each._replace(theta=each.theta[:, real], information=each.information[:, real[:, None], real])
            for each in (fits, smooths)
        )
        fields = fields and fields._replace(coef=fields.coef[:, :m], shift=fields.shift[:, :m][..., real])
        return EachAlone(fits, fields, smooths)

    return in_batches(on_device, sites, width, workspace(family, sites, width, n_basis), options)
