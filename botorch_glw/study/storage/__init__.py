"""A study's file.

The table `study(key, value)` identifies the problem, in JSON:
    quantiles: First `7 x d`: each marginal's quantiles at the normal scores -3 to 3.
        More rows tell apart discrete and conditional inputs, other copulas, and sets of
        given points.
    correlation: `d x d`: that of the normal scores.
    bounds: `2 x d`.
    names: Those of the inputs, in order, if they have any.
    outputs: Those of the outputs, in order. Without this key there is one.
    labels: For each input, its categories in order or `null`, if any input has some.
    ranges: The columns that are chosen and not random, if there are any.

The table `evaluations` has a row for each point:
    id: The order in which points were created.
    x: The inputs, as a JSON list.
    state: `asked`, `running`, `done` or `failed`.
    y: If `done`, the exact response. For several outputs it is a JSON list, with `null`
        for a gap.
    message: The cause, if `failed`. One that begins `No result` gives way to a result.
        If `running`, it may count the restarts.
    position: The order in which points finished, from 1.
    created, finished: Unix times.
    variance: The known variance of each output, in the form of `y`, or NULL.
    y_aside: A censored or withdrawn result, in the form of `y`. The `state` of its row
        is `failed`, for older releases.
    sides: If censored, a JSON list: 1 for an output above its `y_aside`, -1 below it, 0
        exact. There `null` means no bound.
    withdrawn: If withdrawn, the reason, which may be empty.
    seconds, folder: How long the simulator took in `run`, and where a program ran.
    purpose: `ordinary`, `search` for modes, or `verification`.
    proposal, weight: For a random draw, the key of the entry that describes its law,
        and its importance weight.

The table `entries(key, value)` holds JSON about the course of the study:
    answer: The latest: `probability`, `interval`, `threshold`, `tail`, `runs`,
        `warnings` and the ranges' values `at`, with the numbers of `results`, `failed`
        and `withdrawn` on file at the time. A `run` stores the last that its
        `precision` or progress bar needed.
    search: The last `setting` of the search for modes, `on`, `required` or `off`, and
        that run's `precision`.
    proposal 1, ...: A verification's points `X`, their `weights`, the ranges' values
        `at`, the surrogate's `earlier` answer, and the `values` that the objective then
        had.
    verification: The key of the latest of those.
    digest: A hash of each part of the program. Once a run has finished, another is
        refused.
    changes: For each time that `changed=True` accepted another: `what` differed, and
        after how many `results`.
"""
