"""The point of a limit that is nearest the origin of the standard normal space."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from botorch_glw._checks import Array
from botorch_glw.sampling._quadrature import Quadrature

_STARTS = 8
_MOST_VALUES = 4  # To either side, tried for each discrete input.


def _starts(E: Array) -> Array:
    """The rows of `E` that are nearest the origin, in different directions."""
    found: list[Array] = []
    E = E[np.argsort((E**2).sum(axis=1))[:2048]]
    while len(E) and len(found) < _STARTS:
        found.append(E[0])
        norms = np.linalg.norm(E, axis=1) * np.linalg.norm(E[0])
        E = E[1:][(E @ E[0] < 0.8 * norms)[1:]]
    return np.array(found)


def design_point(
    quadrature: Quadrature, margin: Callable[[Array], Array], beyond: Array
) -> Array:
    """Refine the best of some points on the far side of the limit.

    Args:
        quadrature: It gives the standard normal space, and the box.
        margin: Of order 1 at `n x d` points, and positive on the origin's far side.
        beyond: Points where it is positive.
    """
    values = [quadrature.values(i) for i in range(quadrature.dim)]
    free = np.array([v is None for v in values])
    # Measured inputs have ragged quantiles, which a longer step smooths.
    step = 1e-4 if quadrature.inputs is not None else 0.05
    moves = step * np.eye(quadrature.dim)[free]

    def points(E: Array) -> Array:
        return quadrature.from_standard(E.clip(-8, 8)).clip(*quadrature.bounds)

    def refined(start: Array) -> Array:
        """The nearest point of the limit with the same discrete inputs, or far away."""

        def whole(z: Array) -> Array:
            E = start.copy()
            E[free] = z
            return E[None]

        def slope(z: Array) -> Array:
            sides = margin(points(np.vstack([whole(z) + moves, whole(z) - moves])))
            return (sides[: len(moves)] - sides[len(moves) :]) / (2 * step)

        found = start[None]
        if free.any():
            limit = {
                "type": "ineq",
                "fun": lambda z: margin(points(whole(z))),
                "jac": slope,
            }
            options = {"maxiter": 60, "ftol": 1e-9}
            best = optimize.minimize(
                lambda z: (z @ z / 2, z),
                start[free],
                jac=True,
                method="SLSQP",
                constraints=limit,
                options=options,
            )
            found = np.vstack([whole(np.nan_to_num(best.x)), start])
        found = found[margin(points(found)) > -1e-4]
        return min(found, key=norm, default=np.full(quadrature.dim, np.inf))

    def norm(E: Array) -> float:
        return float(E @ E)

    starts = _starts(quadrature.to_standard(beyond))
    best = min([*map(refined, starts), starts[0]], key=norm)
    for i, allowed in enumerate(values):
        if allowed is not None and len(allowed) > 1:
            x = points(best[None])[0]
            near = allowed[np.argsort(abs(allowed - x[i]))[1 : 2 * _MOST_VALUES + 1]]
            others = np.tile(x, (len(near), 1))
            others[:, i] = near
            best = min([best, *map(refined, quadrature.to_standard(others))], key=norm)
    return points(best[None])[0]
