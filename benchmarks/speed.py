"""Speed and memory, as ratios within one run. Keep the machine otherwise idle."""

import json
import os
import platform

import torch
from matplotlib.figure import Figure

from benchmarks import common, speed_loops, speed_processes, speed_steps, speed_studies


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


def step_table(size, sizes, window, pause):
    """Print the steps' ratios, and return their times."""
    steps, rough, slower = (
        speed_steps.loop_times(kernel, "glw 3 1", size, sizes, window, pause=seconds)
        for kernel, seconds in [("rbf", 0.0), ("matern", 0.0), ("rbf", pause)]
    )
    for row, *others in zip(steps, rough, slower, strict=True):
        for name, other in zip(("rough", "solver"), others, strict=True):
            row |= {f"{name} step": other["step"], f"{name} pass": other["pass"]}
        row |= speed_steps.other_times(size, row["n"])
    ratios = {
        "Step, in passes": ("step", "pass"),
        "The same on a rough function": ("rough step", "rough pass"),
        f"The same with runs of {pause:g} s": ("solver step", "solver pass"),
        "Step that adds 16 points, in passes": ("sixteen", "pass"),
        "Stock posterior over step": ("stock", "step"),
        "Stock posterior over rebuild": ("stock", "rebuild"),
    }
    rows = [[name, *(s[a] / s[b] for s in steps)] for name, (a, b) in ratios.items()]
    rows.append(["A pass, ms", *(1e3 * s["pass"] for s in steps)])
    title = f"N = {size:,}, d = 3, {torch.get_num_threads()} threads"
    common.print_table(title, ["n", *sizes], rows)
    return steps


def study_table(shapes, size):
    """Print what studies of these inputs and runs wait for, and return the times."""
    waits = speed_studies.waits(shapes, size)
    header = ["Inputs", "Runs", "Whole run", "First answer", "A call, s", "Peak, GB"]
    rows = [
        [
            *(w["inputs"], w["runs"], w["run"] / w["stock"]),
            *(w["answer"] / w["stock"], w["stock"], w["peak"] / 1e9),
        ]
        for w in waits
    ]
    common.print_table("A default study, in stock posterior calls", header, rows)
    return waits


def main():
    quick = common.parser(__doc__).parse_args().quick
    folder, shrink = common.output_folder(quick), 50 if quick else 1
    sizes, window = ((40, 60), 10) if quick else ((100, 400, 1000), 60)
    pause = speed_steps.QUICK_SOLVER / shrink
    steps = step_table(200_000 // shrink, sizes, window, pause)
    draw(steps, folder / "speed.png")
    shapes = [(3, 12)] if quick else [(3, 400), (20, 400), (50, 400), (20, 2000)]
    studies = study_table(shapes, 2**16 // shrink)
    others = {
        **speed_steps.adaptive(200_000 // shrink, sizes[1], window, pause),
        **speed_steps.own_formula(200_000 // shrink, sizes[0]),
        **speed_steps.scaling(
            [N // shrink for N in (100_000, 500_000, 2_000_000)], sizes[0]
        ),
        **speed_loops.campaign(10 if quick else 100),
        **speed_studies.busy_workers(*((4, 5, 0.02) if quick else (32, 10, 10.0))),
        **speed_studies.more_outputs(*((2, 12) if quick else (10, 30))),
        **speed_processes.memory(1_000_000 // shrink, sizes[1]),
        **speed_processes.first_use(1 if quick else 3),
    }
    common.print_table("Other measurements", ["What", "Value"], others.items())
    machine = {"platform": platform.machine(), "cores": os.cpu_count()}
    results = {"machine": machine, "steps": steps, "studies": studies, "others": others}
    (folder / "speed.json").write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
