"""Responses that one stationary GP fits badly. None was used in development.

Each entry has the marginals, a formula of them, the probability to find, and the runs.
"""

import numpy as np
from scipy.stats import gumbel_r, lognorm, norm, rv_discrete, uniform


def ripples(a, b, c):
    return a + b + 1.2 * np.sin(3 * a) + 0.8 * np.cos(4 * b) + 0.5 * c


def isolator(speed, mass, stiffness, damping, unbalance):
    """The force that passes a mount which is meant to run above its resonance."""
    r = speed * np.sqrt(mass / stiffness)
    loss = 2 * damping * r
    return unbalance * np.hypot(1, loss) / np.hypot(1 - r**2, loss)


def portal(m1, m2, m3, m4, m5, wind, gravity):
    """The worst of the beam, sway and combined mechanisms of a plastic frame."""
    beam, sway = gravity / (m2 + 2 * m3 + m4), wind / (m1 + m2 + m4 + m5)
    return np.max([beam, sway, (wind + gravity) / (m1 + 2 * m3 + 2 * m4 + m5)], axis=0)


def joist(load, span, depth, width, strength, modulus):
    """The worst of bending, shear, deflection and lateral buckling."""
    bending = load * span**2 / (width * depth**2 * strength)
    shear = 1.15 * load * span / (width * depth * strength)
    sag = 0.93 * load * span**3 / (modulus * width * depth**3)
    return np.max([bending, shear, sag, load * span**3 / modulus / width**3], axis=0)


def joint(force, friction, preload, heating):
    """The movement of a bolted joint, which slips by its clearance."""
    return 0.4 * force + 0.5 * heating + 2.5 * (force > 2.1 * friction * preload)


def pipe(speed, diameter, viscosity, length):
    """A pressure drop, which jumps as the flow turns turbulent."""
    reynolds = 1150 * speed * diameter / viscosity
    friction = np.where(reynolds < 2300, 64 / reynolds, 0.316 / reynolds**0.25)
    return 20 * friction * length * speed**2 / diameter


def rivets(load, strength, diameter):
    return np.ceil(8 * load / (strength * diameter**2))


def printed(moment, thrust, size):
    return np.round(moment / size**3 + thrust / size**2, 1)


def footing(soil, load, width):
    return (
        np.array([1.0, 0.7, 1.6, 0.85, 1.25])[soil.round().astype(int)]
        * load
        / width**2
    )


def losses(storm, wear, repair):
    return storm + 3 * wear + 10 * repair


SOILS = rv_discrete(values=(range(5), [0.35, 0.25, 0.04, 0.2, 0.16]))
PROBLEMS = {
    "ripples": ([norm()] * 3, ripples, 1e-3, 100),
    "isolator": (
        [
            lognorm(0.1, scale=1.8),
            lognorm(0.1),
            lognorm(0.2),
            lognorm(0.3, scale=0.06),
            lognorm(0.2),
        ],
        isolator,
        1e-3,
        150,
    ),
    "portal frame": (
        [lognorm(0.12)] * 5 + [gumbel_r(1, 0.22), lognorm(0.2, scale=1.5)],
        portal,
        1e-4,
        150,
    ),
    "joist": (
        [lognorm(s) for s in (0.2, 0.03, 0.05, 0.05, 0.15, 0.12)],
        joist,
        1e-4,
        150,
    ),
    "slipping joint": (
        [lognorm(0.17), lognorm(0.13), lognorm(0.08), norm()],
        joint,
        1e-3,
        150,
    ),
    "pipe flow": ([lognorm(s) for s in (0.15, 0.05, 0.16, 0.15)], pipe, 1e-3, 150),
    "rivets": ([gumbel_r(1, 0.12), lognorm(0.08), norm(1, 0.03)], rivets, 1e-3, 60),
    "printed stress": ([lognorm(0.2), norm(1, 0.15), norm(1, 0.04)], printed, 1e-4, 60),
    "footing": ([SOILS, lognorm(0.2), norm(1, 0.04)], footing, 1e-4, 100),
    "losses": ([lognorm(2.0, scale=0.02), norm(5, 1), uniform()], losses, 1e-4, 80),
}
