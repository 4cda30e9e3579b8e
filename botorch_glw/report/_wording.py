"""What the report and the commands both say of an answer."""

from botorch_glw._exceptions import FailureWarning, ResolutionWarning, SurrogateWarning
from botorch_glw.response._event import Event

ABOUT_THE_ANSWER = SurrogateWarning, FailureWarning, ResolutionWarning
QUANTILES = [0.001, 0.05, 0.5, 0.95, 0.999]  # Of a study without a limit.


def with_shortfall(
    messages: list[str], event: Event | None, precision: float | None
) -> list[str]:
    """Each warning once, and one more if the event is short of its `precision`."""
    found = list(dict.fromkeys(messages))
    if event is None or precision is None or "`precision" in " ".join(found):
        return found
    p, (low, high) = float(event.probability), map(float, event.interval)
    if max(high - p, p - low) > precision * p:
        found += [f"The interval is wider than the `precision` of {precision:g}."]
    return found
