"""The double description method in integers (Motzkin, Raiffa, Thompson and Thrall 1953).

One routine turns points into half-spaces and half-spaces into points, flat sets included.
"""

from math import gcd, lcm

from tests.soak.oracle.rational import dot, identity, times


def integers(vector):
    """Return the shortest vector of integers with the direction of a rational one."""
    common = lcm(*(entry.denominator for entry in vector))
    return _shortest([entry.numerator * (common // entry.denominator) for entry in vector])


def _shortest(vector):
    divisor = gcd(*vector) or 1
    return tuple(entry // divisor for entry in vector)


def _cancel(vector, value, pivot, pivot_value):
    """Add as much of the pivot as brings the vector's value to zero."""
    return _shortest([pivot_value * a - value * b for a, b in zip(vector, pivot, strict=True)])


def generators(rows):
    """Return the lines and extreme rays of {y : row . y >= 0 for each row}.

    Each ray comes with a mask, whose k-th bit says that the k-th row is tight on it.
    """
    size = len(rows[0])
    lines, rays = identity(size), []
    for index, row in enumerate(rows):
        bit = 1 << index
        crossing = next((line for line in lines if dot(row, line)), None)
        if crossing is None:
            rays = _cut(rays, row, bit, shared_at_least=size - len(lines) - 2)
            continue
        lines.remove(crossing)
        pivot = crossing if dot(row, crossing) > 0 else times(-1, crossing)
        value = dot(row, pivot)
        lines = [_cancel(line, dot(row, line), pivot, value) for line in lines]
        rays = [(_cancel(ray, dot(row, ray), pivot, value), mask | bit) for ray, mask in rays]
        rays.append((pivot, bit - 1))
    return lines, rays


def _cut(rays, row, bit, shared_at_least):
    valued = [(ray, mask, dot(row, ray)) for ray, mask in rays]
    kept = [(ray, mask if value else mask | bit) for ray, mask, value in valued if value >= 0]
    inside = [entry for entry in valued if entry[2] > 0]
    for ray, mask, value in valued:
        if value >= 0:
            continue
        for pivot, pivot_mask, pivot_value in inside:
            shared = mask & pivot_mask
            if shared.bit_count() < shared_at_least:
                continue
            adjacent = sum(shared & other == shared for _, other in rays) == 2
            if adjacent:
                kept.append((_cancel(ray, value, pivot, pivot_value), shared | bit))
    return kept
