"""Tables and pictures from the accuracy benchmark's runs."""

import csv
from collections import defaultdict

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.stats import gmean

from benchmarks.common import print_table
from benchmarks.fresh_problems import FRESH
from benchmarks.problems import DEVELOPMENT

PAPER = ["oscillator", "pandemic", "ship", "rbf", "matern", "rbf-3d", "matern-3d"]
FIXED_RULES = ["lw", "glw 0 1.4", "glw 3 1"]
ALPHAS, TS = [0, 1, 2, 3, 4, 6], [0.6, 1, 1.4]
STYLES = {  # The label, and a line that is told apart without colour.
    "filling": ("space-filling", ":", "x"),
    "variance": ("max. variance", ":", "+"),
    "lw": ("LW", "--", "s"),
    "glw 0 1.4": ("GLW (0, 1.4)", "-.", "v"),
    "glw 3 1": ("GLW (3, 1)", "-.", "^"),
    "adaptive": ("adaptive", "-", "o"),
}


def load(path):
    """The `runs x 10` errors by (problem, kernel, method, q), and each budget."""
    runs, budgets = defaultdict(list), {}
    for problem, _, kernel, method, q, budget, *errors in list(
        csv.reader(path.read_text().splitlines())
    )[1:]:
        runs[problem, kernel, method, int(q)].append([float(e) for e in errors])
        budgets[problem] = int(budget)
    return {key: np.array(errors) for key, errors in runs.items()}, budgets


def print_tables(runs):
    def cell(*key):
        final = runs[key][:, -1]
        return f"{final.mean():.3g} ({np.median(final):.2g})"

    def mean(problem, method, q=1):
        return runs[problem, "learned", method, q][:, -1].mean()

    for kernel in ("learned", "fixed"):
        methods = [m for m in STYLES if kernel == "learned" or m != "adaptive"]
        present = [p for p in PAPER if (p, kernel, "lw", 1) in runs]
        rows = [[p, *(cell(p, kernel, m, 1) for m in methods)] for p in present]
        header = ["Problem", *(STYLES[m][0] for m in methods)]
        print_table(f"Mean (median) final error, {kernel} kernels", header, rows)

    rows = [
        [p, cell(p, "learned", "adaptive", 1), cell(p, "scales", "adaptive", 1)]
        for p in PAPER
        if (p, "scales", "adaptive", 1) in runs
    ]
    print_table(
        "The adaptive rule", ["Problem", "Plain scales", "Learned scales"], rows
    )

    for title, names in (
        ("paper", PAPER),
        ("development", DEVELOPMENT),
        ("fresh", FRESH),
    ):
        present = [p for p in names if (p, "learned", "adaptive", 1) in runs]
        if present:
            means = [[mean(p, m) for m in (*FIXED_RULES, "adaptive")] for p in present]
            ratios = [row[-1] / min(row[:-1]) for row in means]
            rows = [[p, *m, r] for p, m, r in zip(present, means, ratios, strict=True)]
            rows.append(["geometric mean", "", "", "", "", gmean(ratios)])
            header = [
                "Problem",
                *(STYLES[m][0] for m in (*FIXED_RULES, "adaptive")),
                "Ratio",
            ]
            print_table(
                f"Adaptive against the best fixed rule: {title} set", header, rows
            )

    rows = [
        [p, STYLES[m][0], mean(p, m, 4), mean(p, m, 4) / mean(p, m)]
        for p, _, m, q in runs
        if q == 4
    ]
    print_table("Batches of 4", ["Problem", "Method", "Error", "Over sequential"], rows)


def draw_curves(runs, budgets, kernel, path):
    present = [p for p in PAPER if (p, kernel, "lw", 1) in runs]
    figure = Figure(figsize=(13, 6.6), layout="constrained")
    axes = list(figure.subplots(2, 4).flat)
    for ax, problem in zip(axes, present, strict=False):
        n = np.linspace(0.1, 1, 10) * budgets[problem]
        for method, (label, line, marker) in STYLES.items():
            if (errors := runs.get((problem, kernel, method, 1))) is not None:
                low, middle, high = np.quantile(errors, [0.25, 0.5, 0.75], axis=0)
                ax.plot(n, middle, linestyle=line, marker=marker, ms=4, label=label)
                ax.fill_between(n, low, high, alpha=0.15, lw=0)
        ax.set(
            title=problem, xlabel="evaluations", ylabel="log-pdf error", yscale="log"
        )
    for ax in axes[len(present) :]:
        ax.axis("off")
    title = f"{kernel} kernels:\nmedian and quartiles"
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center", title=title)
    figure.savefig(path, dpi=90)


def draw_map(runs, path):
    means = np.array(
        [
            [runs["rbf", "fixed", f"glw {a:g} {t:g}", 1][:, -1].mean() for a in ALPHAS]
            for t in TS
        ]
    )
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    ax, scale = figure.subplots(), LogNorm(means.min(), means.max())
    image = ax.imshow(means, origin="lower", cmap="cividis", norm=scale)
    for (i, j), value in np.ndenumerate(means):
        colour = "white" if scale(value) < 0.5 else "black"
        ax.text(j, i, f"{value:.2g}", ha="center", va="center", color=colour)
    ax.set_xticks(range(len(ALPHAS)), ALPHAS)
    ax.set_yticks(range(len(TS)), TS)
    ax.set(xlabel="alpha", ylabel="t", title="2-D RBF draws, with their own kernel")
    figure.colorbar(image, label="mean final error")
    figure.savefig(path, dpi=90)


def report(path, folder):
    runs, budgets = load(path)
    print_tables(runs)
    for kernel in ("learned", "fixed"):
        draw_curves(runs, budgets, kernel, folder / f"accuracy_{kernel}.png")
    draw_map(runs, folder / "alpha_t_map.png")
