"""Ordinary engineering formulas. A large response is the rare event of interest.

The surrogate and its checks were developed on `DEVELOPMENT`. Never tune on `HELD_OUT`.
"""

import numpy as np
from scipy import stats
from scipy.stats import norm, uniform

from benchmarks.reliability_problems import gumbel, lognormal


def weibull(shape, scale):
    return stats.weibull_min(shape, scale=scale)


def paris_crack(depth, rate, stress, shape):
    """Crack growth under Paris' law: the share of the life that is used."""
    life = 2 * (depth**-0.5 - 40**-0.5) / (rate * (shape * stress * np.pi**0.5) ** 3)
    return 2e6 / life


def beam_column(load, modulus, inertia, offset, side):
    """The moment in a strut, which the axial load amplifies."""
    critical = np.pi**2 * modulus * inertia / 4.0**2
    return (load * offset + side) / np.maximum(1 - load / critical, 0.02)


def dike(flow, friction, low, high):
    """A river's height over its dike."""
    slope = np.sqrt((high - low) / 5000)
    return low + (flow / (friction * 300 * slope)) ** 0.6 - 58.5


def runup(height, period, level):
    """The wave run-up past a crest, which is 0 in most storms."""
    breaker = 0.25 / np.sqrt(height / (1.56 * period**2))
    return np.maximum(level + height * np.minimum(1.65 * breaker, 3.0) - 9.5, 0)


def bearing(angle, cohesion, weight, load):
    """A strip footing's load less Terzaghi's capacity."""
    phi = np.radians(angle)
    nq = np.exp(np.pi * np.tan(phi)) * np.tan(np.pi / 4 + phi / 2) ** 2
    nc, ng = (nq - 1) / np.tan(phi), 2 * (nq + 1) * np.tan(phi)
    return load - (cohesion * nc + weight * nq + weight * ng)


def arrhenius(temperature, energy, factor):
    """The share of a coating that has reacted."""
    return -np.expm1(-factor * np.exp(-energy / (8.314 * temperature)))


def shaft(bending, torque, axial, diameter, strength):
    """The von Mises stress in a shaft, less its strength."""
    normal = 32 * bending / (np.pi * diameter**3) + 4 * axial / (np.pi * diameter**2)
    return np.hypot(normal, 3**0.5 * 16 * torque / (np.pi * diameter**3)) - strength


def miner(*x):
    """Miner's sum over six blocks of stress, less 1."""
    *stresses, capacity = x
    return sum(s**4 / (i + 1) for i, s in enumerate(stresses)) / capacity - 1


def stick_slip(force, friction, mass):
    """A block's displacement, which jumps once it slips."""
    excess = force - friction * mass * 9.81
    return 0.002 * force + np.where(excess > 0, 0.5 + 0.01 * excess, 0)


def otl_circuit(b1, b2, feedback, c1, c2, gain):
    """The midpoint voltage of a push-pull amplifier."""
    base, loop = 12 * b2 / (b1 + b2), gain * (c2 + 9)
    fed = 11.35 * feedback + 0.74 * feedback * loop / c1
    return ((base + 0.74) * loop + fed) / (loop + feedback)


def bar_chain(*x):
    """The stretch of nine bars in a row, under two loads."""
    *stiffness, near, far = x
    return sum((far + near * (i < 4)) / k for i, k in enumerate(stiffness))


def stack_up(*x):
    """The radial misalignment of ten stacked parts."""
    arms = np.linspace(0.4, 1.5, 10)
    return np.hypot(arms @ np.array(x[:10]), 0.7 * arms @ np.array(x[10:]) + 0.1)


def creep(stress, temperature, exponent, factor):
    """The strain of Norton's creep law."""
    return (
        factor * (stress / 100) ** exponent * np.exp(-3e4 * (1 / temperature - 1 / 850))
    )


def pipe_burst(pressure, wall, strength, depth, length, diameter):
    """The pressure in a corroded pipe, less what bursts it."""
    bulge, loss = np.sqrt(1 + 0.31 * length**2 / (diameter * wall)), depth / wall
    loss = np.minimum(loss, 0.95)
    intact = 2 * wall * strength / (diameter - wall)
    return pressure - intact * (1 - loss) / (1 - loss / bulge)


def morison(height, period, drag, inertia, current):
    """The peak wave force on a pile."""
    speed = np.pi * height / period
    a, b = drag * (speed + current) ** 2, inertia * np.pi**2 * speed / period
    return np.where(b < 2 * a, a + b**2 / (4 * a), b)


def plume(source, wind, spread, angle):
    """The concentration at the ground, downwind of a stack."""
    exponent = (500 * angle / (2 * spread)) ** 2 + (60 / spread) ** 2
    return source / (2 * np.pi * wind * spread**2) * np.exp(-exponent / 2)


def slope(cohesion, angle, water, depth, incline):
    """Minus an infinite slope's factor of safety."""
    a = np.radians(incline)
    friction = (19 - 9.81 * water) * depth * np.cos(a) ** 2 * np.tan(np.radians(angle))
    return -(cohesion + friction) / (19 * depth * np.sin(a) * np.cos(a))


def spill(rain, runoff, storage):
    """What a basin spills, which is 0 in most years."""
    return np.maximum(runoff * rain**1.2 - storage, 0)


def diode(voltage, temperature, ideality):
    """Shockley's current."""
    return 1e-12 * np.expm1(11604.5 * voltage / (ideality * temperature))


def isolator(mass, stiffness, damping, frequency):
    """The transmissibility of a mount that works above its resonance."""
    r = frequency * np.sqrt(mass / stiffness)
    return np.hypot(1, 2 * damping * r) / np.hypot(1 - r**2, 2 * damping * r)


def bolted_joint(shear, tension, bolt, plate, thickness, preload, friction, edge):
    """The worst utilization of three modes."""
    bolts = np.hypot(shear / (0.6 * bolt), tension / bolt)
    slip = shear / (friction * np.maximum(preload - 0.8 * tension, 20))
    return np.maximum.reduce([bolts, 0.5 * slip, shear / (plate * thickness * edge)])


def wing_weight(area, fuel, aspect, sweep, pressure, taper, chord, load, gross, paint):
    """A light aircraft's wing."""
    c = np.cos(np.radians(sweep))
    shape = (aspect / c**2) ** 0.6 * taper**0.04 * (100 * chord / c) ** -0.3
    size = area**0.758 * fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * size * shape + area * paint


def wall_heat(*x):
    """The heat lost through six layers."""
    *layers, film, difference = x
    return difference / (1 / film + sum(np.divide(layers[:6], layers[6:])))


def shear_frame(*x):
    """The largest drift of ten storeys."""
    shears = np.cumsum(x[:10], axis=0)
    return (shears / (np.array(x[10:]) * np.linspace(3, 11, 10)[:, None])).max(axis=0)


def spread(low, high):
    return uniform(low, high - low)


# name: (the marginals, the formula)
DEVELOPMENT = {
    "run-up": ([weibull(1.6, 1.2), lognormal(7, 0.15), gumbel(0.8, 0.3)], runup),
    "arrhenius": ([norm(600, 15), norm(1e5, 3e3), lognormal(2e6, 0.4)], arrhenius),
    "stick-slip": ([gumbel(20, 0.25), lognormal(0.5, 0.12), norm(10, 0.5)], stick_slip),
    "crack": (
        [lognormal(0.5, 0.4), lognormal(2e-13, 0.5), weibull(6, 50), norm(1.1, 0.06)],
        paris_crack,
    ),
    "dike": (
        [stats.gumbel_r(1013, 300), stats.truncnorm(-2.5, 6, 30, 7.5)]
        + [stats.triang(0.5, 49, 2), stats.triang(0.5, 54, 2)],
        dike,
    ),
    "footing": (
        [lognormal(28, 0.08), lognormal(10, 0.3), norm(18, 1), gumbel(250, 0.2)],
        bearing,
    ),
    "strut": (
        [gumbel(300, 0.12), lognormal(2e8, 0.05), lognormal(8e-6, 0.08)]
        + [norm(0.02, 0.008), gumbel(5, 0.3)],
        beam_column,
    ),
    "shaft": (
        [gumbel(4e5, 0.25), norm(5e5, 1e5), norm(2e4, 5e3), norm(40, 0.4)]
        + [weibull(15, 300)],
        shaft,
    ),
    "circuit": (
        [spread(50, 150), spread(25, 70), spread(0.5, 3), spread(1.2, 2.5)]
        + [spread(0.25, 1.2), spread(50, 300)],
        otl_circuit,
    ),
    "miner": ([lognormal(1, 0.2)] * 6 + [lognormal(60, 0.5)], miner),
    "bars": (
        [lognormal(100, 0.15)] * 9 + [gumbel(10, 0.3), gumbel(6, 0.25)],
        bar_chain,
    ),
    "stack-up": ([norm(0, 0.05)] * 20, stack_up),
}
HELD_OUT = {
    "spill": ([gumbel(60, 0.3), stats.beta(8, 6), norm(170, 15)], spill),
    "diode": ([norm(0.6, 0.02), norm(300, 8), lognormal(1.2, 0.04)], diode),
    "creep": (
        [lognormal(120, 0.1), norm(850, 10), norm(5, 0.3), lognormal(1e-3, 0.4)],
        creep,
    ),
    "plume": (
        [lognormal(100, 0.3), lognormal(5, 0.4), lognormal(30, 0.25), norm(0.2, 0.1)],
        plume,
    ),
    "isolator": (
        [lognormal(1, 0.08), lognormal(1, 0.12), lognormal(0.08, 0.3), norm(2, 0.15)],
        isolator,
    ),
    "morison": (
        [weibull(1.8, 4), lognormal(9, 0.12), lognormal(1, 0.2), norm(1.8, 0.15)]
        + [weibull(2, 0.5)],
        morison,
    ),
    "slope": (
        [lognormal(8, 0.35), norm(33, 2.5), stats.beta(2, 4), lognormal(2.5, 0.2)]
        + [spread(20, 26)],
        slope,
    ),
    "pipe": (
        [gumbel(8, 0.08), norm(12, 0.3), lognormal(500, 0.05), weibull(2.5, 3.5)]
        + [lognormal(150, 0.4), norm(800, 4)],
        pipe_burst,
    ),
    "joint": (
        [gumbel(30, 0.2), gumbel(25, 0.3), lognormal(130, 0.07), lognormal(4, 0.08)]
        + [norm(10, 0.4), lognormal(110, 0.1), lognormal(0.4, 0.15), norm(2, 0.1)],
        bolted_joint,
    ),
    "wing": (
        [spread(150, 200), spread(220, 300), spread(6, 10), spread(-10, 10)]
        + [spread(16, 45), spread(0.5, 1), spread(0.08, 0.18), spread(2.5, 6)]
        + [spread(1700, 2500), spread(0.025, 0.08)],
        wing_weight,
    ),
    "wall": (
        [lognormal(t, 0.06) for t in (0.012, 0.1, 0.05, 0.08, 0.02, 0.1)]
        + [lognormal(k, 0.2) for k in (0.2, 0.7, 0.04, 0.035, 0.13, 0.9)]
        + [lognormal(8, 0.3), gumbel(20, 0.25)],
        wall_heat,
    ),
    "frame": ([gumbel(1, 0.3)] * 10 + [lognormal(100, 0.1)] * 10, shear_frame),
}


def budget(dim):
    """The number of runs that a model with `dim` inputs is given."""
    return 60 if dim <= 3 else 100 if dim <= 6 else 150 if dim <= 12 else 250
