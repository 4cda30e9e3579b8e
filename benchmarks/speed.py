"""Speed and memory, as ratios within one run. Keep the machine otherwise idle."""

import json
import os
import platform

import torch
from matplotlib.figure import Figure

from benchmarks import common, speed_loops, speed_processes, speed_steps


def draw(steps, path):
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    ax, sizes = figure.subplots(), [row["n"] for row in steps]
    for key, label, style in [
        ("stock", "stock BoTorch, posterior alone", "s--"),
        ("rebuild", "step with a rebuild", "^-."),
        ("step", "step", "o-"),
        ("pass", "one pass over memory", "x:"),
    ]:
        ax.loglog(sizes, [1e3 * row[key] for row in steps], style, label=label)
    ax.set(xlabel="samples n", ylabel="milliseconds")
    ax.set_xticks(sizes, sizes)
    ax.set_xticks([], minor=True)
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=2)
    figure.savefig(path, dpi=90)


def main():
    quick = common.parser(__doc__).parse_args().quick
    folder, shrink = common.output_folder(quick), 50 if quick else 1
    sizes = (40, 60) if quick else (100, 400, 1000)
    steps = [speed_steps.step_times(200_000 // shrink, n) for n in sizes]
    common.print_table(
        f"N = {200_000 // shrink:,}, d = 3, {torch.get_num_threads()} threads",
        ["n", *sizes],
        [
            ["Step, in passes", *(s["step"] / s["pass"] for s in steps)],
            ["Stock posterior over step", *(s["stock"] / s["step"] for s in steps)],
            [
                "Stock posterior over rebuild",
                *(s["stock"] / s["rebuild"] for s in steps),
            ],
            [
                "Step that adds 16 points, in passes",
                *(s["sixteen"] / s["pass"] for s in steps),
            ],
            *(
                [f"{key}, ms", *(f"{1e3 * s[key]:,.1f}" for s in steps)]
                for key in ("pass", "step", "rebuild", "stock")
            ),
        ],
    )
    draw(steps, folder / "speed.png")
    others = {
        **speed_steps.adaptive_step(2**16 // shrink, sizes[1]),
        **speed_steps.own_formula(200_000 // shrink, sizes[0]),
        **speed_steps.scaling(
            [N // shrink for N in (100_000, 500_000, 2_000_000)], sizes[0]
        ),
        **speed_loops.campaign(10 if quick else 100),
        **speed_loops.busy_workers(16 if quick else 120, 0.02 if quick else 1.0),
        **speed_processes.memory(1_000_000 // shrink, sizes[1]),
        **speed_processes.import_time(1 if quick else 5),
    }
    common.print_table("Other measurements", ["What", "Value"], others.items())
    machine = {"platform": platform.machine(), "cores": os.cpu_count()}
    results = {"machine": machine, "steps": steps, "others": others}
    (folder / "speed.json").write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
