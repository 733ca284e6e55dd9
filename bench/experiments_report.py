"""The plots and the table of `bench.experiments`."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from bench import harness
from bench.study_page import write_block
from jaxem import study

SETTINGS = ["design", "n", "p", "n_effects", "pve", "effects", "noise"]
STYLES = {
    "Mr.ASH": ("#d62728", "o", "-"),
    "Mr.ASH, gradient": ("#ff7f0e", "o", "--"),
    "SuSiE": ("#9467bd", "D", "-"),
    "lasso": ("#1f77b4", "s", "-"),
    "elastic net": ("#17becf", "s", "--"),
    "ridge": ("#8c564b", "v", "-"),
    "MCP": ("#2ca02c", "^", "-"),
    "SCAD": ("#bcbd22", "^", "--"),
    "least squares": ("#7f7f7f", "x", ":"),
    "Mr.ASH, from zero": ("#000000", "P", "--"),
    "Mr.ASH, from CV lasso": ("#1f77b4", "X", "--"),
}
COMPARED = [method for method in STYLES if ", from" not in method]
STARTS = ["Mr.ASH", "Mr.ASH, from zero", "Mr.ASH, from CV lasso"]
LABELS = {
    "n_effects": "non-zero effects",
    "pve": "proportion of variance explained",
    "effects": "distribution of the effects",
    "noise": "distribution of the noise",
    "p": "predictors",
    "rmse": "scaled RMSE",
    "rrmse": "RMSE over the best method's",
    "seconds": "CPU seconds a fit",
    "power": "power",
    "fdr": "false discovery rate",
}
# Each figure's rows of axes, as experiments with the metrics to show for each of their panels.
FIGURES = {
    "sparsity": [("sparsity", ["rmse"])],
    "pve": [("pve", ["rrmse", "power", "fdr"])],
    "distributions": [("effects", ["rrmse"]), ("noise", ["rrmse"])],
    "predictors": [("predictors", ["rmse", "seconds"]), ("small", ["rmse"])],
    "starts": [("starts", ["rmse"])],
}


def report(tables: list[Any], panels: dict[str, list[Any]], name: str, n_replicates: int, docs: Path) -> None:
    """Draw the figures into `docs/img`, and write the table into `docs/study-results.md`."""
    table = with_rrmse(pd.concat(tables, ignore_index=True))
    summary = study.summarize(table)
    (docs / "img").mkdir(parents=True, exist_ok=True)
    for title, parts in FIGURES.items():
        plots = [(panel, metric) for part, metrics in parts for panel in panels[part] for metric in metrics]
        figure = draw(summary, plots, STARTS if title == "starts" else COMPARED)
        figure.suptitle(
            f"{name} setting: means of {n_replicates} replicates ± Monte Carlo error", fontsize=10
        )
        figure.savefig(docs / "img" / f"experiments-{title}.png", dpi=90)
    text = f"The {name} setting made the plots and this table, in float64 on {harness.processor()}.\n\n"
    write_block(docs, "bench.experiments", text + overview(table))


def with_rrmse(table: Any) -> Any:
    """Add each RMSE over the best of the compared methods on the same data set."""
    sound = table[table.method.isin(COMPARED) & table.status.isin(["ok", "max_iter"])]
    wide = sound.pivot(index=[*SETTINGS, "replicate"], columns="method", values="rmse")
    ratios = pd.DataFrame(study.rrmse(wide).tolist(), wide.index, wide.columns).stack().rename("rrmse")
    return table.join(ratios, on=[*SETTINGS, "replicate", "method"])


def overview(table: Any) -> str:
    """Over the cells with p above n, which every method but least squares can fit."""
    rows = table[(table.p > table.n) & table.method.isin(COMPARED)]
    summary = study.summarize(rows, by="method").set_index(["metric", "method"])
    lines = [
        "| method | mean RRMSE | CPU seconds a fit | fits | at the iteration cap | failed |",
        "| --- " * 6 + "|",
    ]
    for method, row in summary.loc["rrmse"].sort_values("mean").iterrows():
        seconds = summary.loc[("seconds", method), "mean"]
        capped = (
            (rows[rows.method == method].status == "max_iter").sum() if "Mr.ASH" in method else "not known"
        )
        lines.append(
            f"| {method} | {row['mean']:.3f} ± {row.mcse:.3f} | {seconds:.3f} | {row.n_used:.0f} | {capped} "
            f"| {row.n_failed:.0f} |"
        )
    return "\n".join(lines) + "\n"


def draw(summary: Any, plots: list[tuple[Any, str]], methods: list[str]) -> Figure:
    n_columns = len(plots) if len(plots) <= 3 else 2 if len(plots) == 4 else 3
    n_rows = -(-len(plots) // n_columns)
    figure = Figure(figsize=(12, 0.9 + 3.5 * n_rows), layout="constrained")
    lines = {}
    for number, (panel, metric) in enumerate(plots, start=1):
        axes = figure.add_subplot(n_rows, n_columns, number)
        cells = pd.DataFrame(panel.cells)
        rows = cells.reset_index(names="position").merge(summary[summary.metric == metric], on=SETTINGS)
        for rank, method in enumerate(methods):
            own = rows[rows.method == method].dropna(subset="mean").sort_values("position")
            if len(own):
                color, marker, style = STYLES[method]
                # Side by side, so that error bars do not hide one another.
                x = own.position + 0.022 * (rank - (len(methods) - 1) / 2)
                options = {"color": color, "marker": marker, "linestyle": style, "zorder": 20 - rank}
                lines[method] = axes.errorbar(
                    x, own["mean"], own.mcse, markersize=4, linewidth=1.3, elinewidth=0.6, **options
                )
        fixed = [f"{name} = {cells[name][0]}" for name in ("n", "p") if name != panel.x]
        axes.set_title(", ".join([panel.title, *fixed]), fontsize=10)
        axes.set_xticks(range(len(cells)), map(str, cells[panel.x]))
        axes.set(
            xlabel=LABELS[panel.x], ylabel=LABELS[metric], yscale="log" if metric == "seconds" else "linear"
        )
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        lines.values(), lines.keys(), loc="outside lower center", ncols=len(lines), frameon=False, fontsize=9
    )
    return figure
