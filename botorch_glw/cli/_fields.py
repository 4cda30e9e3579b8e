"""The random fields and processes of a TOML file, and the standard spectra.

A spectrum is a one-sided density over the frequency `w` in radians for a unit of time.
Its other arguments are the keys that the file gives it.
"""

import functools
import inspect
from pathlib import Path
from typing import Any

import numpy as np

from botorch_glw import RandomField, distribution
from botorch_glw._checks import Array, as_number
from botorch_glw._text import Mistake, require_known
from botorch_glw.inputs._labelled import folded, matches, number_in, read_points
from botorch_glw.study._sheets import read_header, read_sheet


def white(w: Array, density: float) -> float:
    """Return the same `density` at every frequency."""
    return density


def jonswap(w: Array, height: float, period: float, gamma: float) -> Array:
    """Return the spectrum of a sea with a significant `height` and a peak `period`.

    With a `gamma` of 1 the spectrum is Pierson and Moskowitz's. A larger one sharpens
    the peak, and up to 7 the first factor keeps the significant height within 1%.
    """
    x = w * period / (2 * np.pi)
    peak = gamma ** np.exp(-0.5 * ((x - 1) / np.where(x < 1, 0.07, 0.09)) ** 2)
    plain = 5 / 16 * height**2 / w / x**4 * np.exp(-1.25 / x**4)
    return (1 - 0.287 * np.log(gamma)) * plain * peak


def kanai_tajimi(w: Array, density: float, frequency: float, damping: float) -> Array:
    """Return white noise of a `density`, filtered by a ground layer's resonance."""
    damped = (2 * damping * w / frequency) ** 2
    return density * (1 + damped) / ((1 - (w / frequency) ** 2) ** 2 + damped)


_SPECTRA: Any = {f.__name__: f for f in (white, jonswap, kanai_tajimi)}


def read_columns(path: Path, names: list[str], refusal: str) -> tuple[Any, list[str]]:
    """Return a sheet as a table, and those of the `names` that its header has.

    The first column may hold labels. Any other that has another header is refused,
    in the words `refusal`.
    """
    header = read_header(path, names)
    own = sorted(matches(header, names), key=names.index) or names
    frame = read_sheet(path, own, {})
    cells = filter(None, map(folded, header[1:]))
    require_known(cells, list(map(folded, names)), f"{path.name}: {refusal}")
    return frame, own


def _read_numbers(path: Path, names: list[str]) -> Array:
    """Return the columns of a sheet with those `names`, or all if it has no header."""
    if None in map(number_in, read_header(path, names) or ["none"]):
        frame, own = read_columns(path, names, "no column can be")
        return read_points(frame, path.name, len(own), names[: len(own)])
    table = np.loadtxt(path, delimiter=",", ndmin=2, encoding="utf-8-sig")
    # Decimal commas, or the points' own numbers, would pass for further columns.
    if table.shape[1] > 1 and not (table[:, 0] % 1).any():
        raise Mistake(f"{path.name} needs a header that names its columns: {names}.")
    return table


def field_of(
    home: Path,
    points: Any,
    correlation: Any = "",
    length: Any = None,
    **law: Any,
) -> RandomField:
    """Return the field of an input's keys, whose paths start at `home`."""
    sites = _read_numbers(home / str(points), [*"xyz"])
    return RandomField(
        sites, distribution(**law), correlation=correlation, length=length
    )


def process_of(home: Path, law: str, spectrum: Any, **keys: Any) -> RandomField:
    """Return the process of an input's keys, whose paths start at `home`."""
    wanted = ["times", "cutoff"]
    if density := _SPECTRA.get(str(spectrum)):
        wanted += [*inspect.signature(density).parameters][1:]
    elif (path := home / str(spectrum)).suffix:
        w, *table = _read_numbers(path, ["omega", "density"]).T
        if len(table) != 1 or not (np.diff(w) > 0).all():
            raise Mistake(f"{path.name} needs a rising `omega`, and a `density`.")
        density = functools.partial(np.interp, xp=w, fp=table[0], left=0, right=0)
    else:
        require_known([spectrum], [*_SPECTRA], "`spectrum` is no sheet, and not")
    if keys.keys() != set(wanted) or law != "normal":
        raise Mistake(f"This spectrum needs {wanted} and no law, not {[*keys]}.")
    times = np.linspace(*keys.pop("times"))
    own = {key: as_number(x, key, positive=True) for key, x in keys.items()}
    cutoff = own.pop("cutoff")
    return RandomField.from_spectrum(times, functools.partial(density, **own), cutoff)
