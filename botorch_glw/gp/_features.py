"""The learned map from a simulator's inputs to the features that a kernel sees."""

from dataclasses import dataclass
from typing import Any

from botorch_glw._arrays import Frozen, library, like
from botorch_glw._exceptions import InputError


@dataclass(frozen=True, eq=False)
class Features(Frozen):
    """Transforms of single inputs and then an affine map, for `... x d` points.

    Attributes:
        bent: The inputs that become asinh((x - centre) / width). With a tiny width that
            is a logarithm which stays finite at 0.
        bends: Their centres, above their widths.
        scored: The inputs that become their normal scores, by a cubic spline.
        knots: A row of knots for each of those.
        pieces: For each of those, the four coefficients between each pair of knots.
        indicated: For each indicator, the input whose value it indicates. Indicators
            come after the inputs, and serve values that have no order.
        cells: The limits within which each indicator is 1, the lower above the upper.
            Only the cells of a fidelity leave gaps.
        offset: What is then subtracted.
        matrix: The linear map that ends it. It may drop columns.
    """

    bent: Any
    bends: Any
    scored: Any
    knots: Any
    pieces: Any
    indicated: Any
    cells: Any
    offset: Any
    matrix: Any

    def __call__(self, X: Any) -> Any:
        xp = library(X)
        own = Features(*(like(X, part) for part in vars(self).values()))
        x = X[..., own.indicated]
        inside = (own.cells[0] < x) & (x <= own.cells[1])
        if (stray := inside.sum(-1) < len(set(own.indicated.tolist()))).any():
            raise InputError(
                f"`model` has no run at fidelity {float(X[stray][0, -1]):g}. Its "
                "last input must be a fidelity of its runs. To add a level, fit it "
                "with runs there."
            )
        U = xp.concatenate([X, inside + 0 * x], axis=-1)
        U[..., own.bent] = xp.asinh((X[..., own.bent] - own.bends[0]) / own.bends[1])
        for i, knots, pieces in zip(own.scored, own.knots, own.pieces, strict=True):
            held = X[..., i].clip(knots[0], knots[-1])
            k = xp.searchsorted(knots[1:-1], held)
            t = held - knots[k]
            a, b, c, d = (row[k] for row in pieces)
            # Beyond the knots the score goes on as a straight line.
            U[..., i] = ((a * t + b) * t + c) * t + d + c * (X[..., i] - held)
        return (U - own.offset) @ own.matrix
