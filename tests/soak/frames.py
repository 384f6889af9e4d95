"""Frames: the units and origin in which setlib is given a problem that was drawn at unit scale."""

import math
from dataclasses import dataclass
from fractions import Fraction

from tests.soak.oracle.rational import apply, dot, entrywise, exact, identity, minus, plus

# Each scale is three digits times a power of ten, from 1e-6 to just under 1e7.
LEAST_POWER, GREATEST_POWER = -6, 6
# A million widths of a typical shape, which is 2 wide.
FARTHEST = 2_000_000


@dataclass(frozen=True)
class Frame:
    """The map x = scales * u + offsets, in exact fractions."""

    scales: tuple
    offsets: tuple

    @property
    def dim(self):
        return len(self.scales)

    @property
    def remoteness(self):
        """The distance of the origin on each axis, at unit scale."""
        return tuple(abs(t / s) for s, t in zip(self.scales, self.offsets, strict=True))

    def place(self, point):
        return plus(self.stretch(point), self.offsets)

    def stretch(self, vector):
        return entrywise(self.scales, vector)

    def read(self, values):
        """Return the point at unit scale that some floats in the frame stand for."""
        return self._divided(minus(exact(values), self.offsets))

    def normal(self, direction):
        return exact(self._divided(direction))

    def halfspaces(self, rows):
        """Return H and h. Each offset is fitted to its rounded normal."""
        H = [self.normal(normal) for normal, _ in rows]
        return H, plus([offset for _, offset in rows], apply(H, self.offsets))

    def map_to(self, other, M, shift=None):
        """Return the matrix and vector that do u -> M u + shift from this frame to another."""
        rows = zip(other.scales, M, strict=True)
        framed = [self.normal([scale * entry for entry in row]) for scale, row in rows]
        image_of_origin = other.place(shift) if shift else other.offsets
        return framed, minus(image_of_origin, apply(framed, self.offsets))

    def unit_support(self, normal, value):
        return Fraction(float(value)) - dot(normal, self.offsets)

    def at(self, offsets):
        return Frame(self.scales, tuple(offsets))

    def centred(self):
        return self.at([0] * self.dim)

    def select(self, axes):
        return Frame(tuple(self.scales[k] for k in axes), tuple(self.offsets[k] for k in axes))

    def __mul__(self, other):
        return Frame(self.scales + other.scales, self.offsets + other.offsets)

    def _divided(self, vector):
        return tuple(entry / scale for entry, scale in zip(vector, self.scales, strict=True))


def unit_frame(dim):
    return Frame((Fraction(1),) * dim, (0,) * dim)


def random_frame(rng, dim):
    powers = [rng.randint(LEAST_POWER, GREATEST_POWER) for _ in range(dim)]
    lopsided = rng.random() < 0.35
    if lopsided:
        powers = [LEAST_POWER, GREATEST_POWER, *powers[2:]]
        powers = rng.sample(powers, dim)
    scales = tuple(_scale(rng, power) for power in powers)
    if not lopsided and rng.random() < 0.2:
        scales = (rng.choice([scales[0], Fraction(1)]),) * dim
    near_origin = rng.random() < 0.25
    offsets = [0 if near_origin else scale * _widths_away(rng) for scale in scales]
    return Frame(scales, exact(offsets))


def _scale(rng, power):
    return Fraction(rng.randrange(101, 1000, 2), 100) * Fraction(10) ** power


def _widths_away(rng):
    between = FARTHEST ** rng.random()
    return rng.choice([-1, 1]) * rng.choice([0, between, FARTHEST, FARTHEST])


def quarter_turn(dim, plane, quarters):
    """Return a turn as `cos` and `sin` give it, with 6e-17 in place of zero."""
    angle = quarters * math.pi / 2
    first, second = plane
    M = [list(row) for row in identity(dim)]
    M[first][first] = M[second][second] = math.cos(angle)
    M[first][second], M[second][first] = -math.sin(angle), math.sin(angle)
    return [exact(row) for row in M]
