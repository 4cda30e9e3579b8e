"""The legs open to a vehicle on the unit square: a tightest turn, then a line.

That is the shortest Dubins path to a point when the last heading is free.
"""

import math
from dataclasses import dataclass

import torch

RADIUS, REACH = 0.02, 0.2
BEARINGS = torch.linspace(-0.75 * math.pi, 0.75 * math.pi, 100, dtype=torch.double)


@dataclass(frozen=True)
class Legs:
    """Legs from one pose, in the complex plane.

    Attributes:
        start: The position.
        heading: The direction, of modulus 1.
        turn: The angle that each turns through, positive to the left.
        length: That of each, the turn included.
    """

    start: complex
    heading: complex
    turn: torch.Tensor
    length: torch.Tensor

    @classmethod
    def open_from(cls, start, heading):
        """Those that end far enough from the edges to turn round."""
        ends = torch.view_as_real(start + heading * REACH * torch.exp(1j * BEARINGS))
        bearing = BEARINGS[((ends - 0.5).abs() <= 0.5 - 2 * RADIUS).all(dim=1)]
        from_centre = REACH * torch.exp(1j * bearing.abs()) - 1j * RADIUS
        turn = from_centre.angle() + torch.asin(RADIUS / from_centre.abs())
        line = (from_centre.abs() ** 2 - RADIUS**2).sqrt()
        return cls(start, heading, turn * bearing.sign(), RADIUS * turn + line)

    def __getitem__(self, i):
        return Legs(self.start, self.heading, self.turn[i], self.length[i])

    def at(self, distance):
        """The points, `... x 2`, at distances that broadcast against the legs."""
        side, arc = self.turn.sign(), distance.minimum(RADIUS * self.turn.abs())
        facing = torch.exp(1j * side * arc / RADIUS)
        offset = 1j * side * RADIUS * (1 - facing) + (distance - arc) * facing
        return torch.view_as_real(self.start + self.heading * offset)

    def integrals(self, acqf, nodes=10):
        """Of an acquisition along each leg, by the midpoint rule."""
        fractions = (torch.arange(nodes, dtype=torch.double)[:, None] + 0.5) / nodes
        points = self.at(fractions * self.length)
        return acqf(points[..., None, :]).mean(dim=0) * self.length

    def following(self):
        """The legs that are open at the end of this one."""
        end = complex(*self.at(self.length))
        return Legs.open_from(end, self.heading * torch.exp(1j * self.turn).item())
