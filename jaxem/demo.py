"""Both lead models on real data: `python -m jaxem.demo`."""

import textwrap
import time

import jax
import numpy as np

from jaxem import assam, datasets, mrash

N_STARTS, N_BOOT = 16, 200
TOP_VARIANTS = 6
# Variants at least this correlated cannot be told apart in a sample of this size.
PROXY = 0.9
LINE_WIDTH = 100


def report_mrash() -> None:
    """Fit the first simulated trait on the real genotypes."""
    X, traits, causal = datasets.genotypes()
    y = traits["trait1"]
    fit = mrash.fit(X, y, n_starts=N_STARTS)
    boot = mrash.bootstrap(fit, X, y, n_boot=N_BOOT)
    credible, resampled = fit.interval(), boot.interval("coef")
    print(f"  A simulated trait on real genotypes: {X.shape[0]} people, {X.shape[1]} variants.")
    print(f"  Best of {N_STARTS} starts: ELBO {fit.elbo:.1f}, noise variance {fit.sigma2:.2f}, {fit.status}.")
    print(f"  Top variants, with 95% intervals from the posterior and from {N_BOOT} bootstrap replicates:\n")
    print(f"  {'variant':<8}{'effect':>7}{'pip':>6}{'credible':>17}{'bootstrap':>17}  truth")
    for j in np.argsort(-fit.pip, kind="stable")[:TOP_VARIANTS]:
        name = X.columns[j]
        correlations = {true: abs(np.corrcoef(X[name], X[true])[0, 1]) for true in causal["trait1"]}
        nearest = max(correlations, key=correlations.__getitem__)
        truth = f"tags {nearest} (r = {correlations[nearest]:.2f})" if correlations[nearest] > PROXY else ""
        ranges = "".join(f"{f'{low[j]:.2f} to {high[j]:.2f}':>17}" for low, high in (credible, resampled))
        row = f"  {name:<8}{fit.coef[j]:>7.2f}{fit.pip[j]:>6.2f}{ranges}  {'causal' if name == nearest else truth}"
        print(row.rstrip())
    print("\n  pip is the probability of an effect. A bootstrap interval reaches 0 where replicates pick a")
    print("  correlated neighbour instead.")


def report_assam() -> None:
    """Group the mite species by their response to the soil."""
    counts, environment = datasets.mites()
    soil = environment[["SubsDens", "WatrCont"]].set_axis(["density", "water"], axis=1)
    X = (soil - soil.mean()) / soil.std()
    fit = assam.fit(X, counts, n_archetypes=3, family="negative_binomial", n_starts=N_STARTS)
    lower, upper = assam.bootstrap(fit, X, counts, method="sites", n_boot=N_BOOT).interval("coef")
    print(f"  Counts of {counts.shape[1]} mite species in {len(counts)} soil cores, negative binomial.")
    print(f"  Best of {N_STARTS} starts: log-likelihood {fit.loglik:.1f}, BIC {fit.bic:.1f}, {fit.status}.")
    print(f"  Change in log abundance for one sd, with 95% intervals from {N_BOOT} bootstrap replicates:")
    for k, slopes in enumerate(fit.coef):
        species = counts.columns[fit.archetype == k]
        print(f"\n  Archetype {k}: {len(species)} species")
        for name, slope, low, high in zip(X.columns, slopes, lower[k], upper[k], strict=True):
            print(f"    {name:<8}{slope:>6.2f}  ({low:.2f} to {high:.2f})")
        print(textwrap.fill(", ".join(species), LINE_WIDTH, initial_indent="    ", subsequent_indent="    "))


def main() -> None:
    """Print the report."""
    precision = jax.dtypes.canonicalize_dtype(float)
    print(f"Device: {jax.device_count()} x {jax.devices()[0].device_kind}, {precision}")
    for name, report in (("Mr.ASH", report_mrash), ("asSAM", report_assam)):
        print(f"\n{name}", flush=True)
        began = time.perf_counter()
        report()
        print(f"\n  Time: {time.perf_counter() - began:.1f} s, compilation included.", flush=True)
    print("\nData: genotypes from susieR (Wang et al. 2020); mites from Borcard and Legendre (1994).")


if __name__ == "__main__":
    main()
