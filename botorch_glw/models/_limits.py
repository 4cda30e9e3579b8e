"""The largest problems that the default surrogate takes."""

from botorch_glw._exceptions import InputError

MOST_INPUTS = 500
MOST_RUNS = 10_000


def check_inputs(count: int, name: str) -> None:
    """Refuse the argument `name` if it has too many inputs."""
    if count > MOST_INPUTS:
        raise InputError(
            f"`{name}` has {count:,} inputs, and the surrogate takes at most "
            f"{MOST_INPUTS}. Fix those that matter little, or give a random field by "
            "its leading modes."
        )


def check_runs(count: int, subject: str) -> None:
    """Refuse too many runs, in a sentence about `subject`."""
    if count > MOST_RUNS:
        raise InputError(
            f"{subject} has {count:,} runs, and the surrogate takes at most "
            f"{MOST_RUNS:,}, as a fit's time grows with their cube. With so many, "
            "subset simulation or plain Monte Carlo serves better."
        )
