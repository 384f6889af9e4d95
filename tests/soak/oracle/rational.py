"""Linear algebra on tuples of integers and fractions. A matrix is a sequence of rows."""

from fractions import Fraction
from operator import add, mul, sub


def dot(first, second):
    return sum(map(mul, first, second))


def plus(first, second):
    return tuple(map(add, first, second))


def minus(first, second):
    return tuple(map(sub, first, second))


def entrywise(first, second):
    return tuple(map(mul, first, second))


def times(factor, vector):
    return tuple(factor * entry for entry in vector)


def mean(points):
    return tuple(Fraction(sum(column), len(points)) for column in zip(*points, strict=True))


def exact(vector):
    """Return the fractions that some floating-point numbers stand for."""
    return tuple(Fraction(float(entry)) for entry in vector)


def sign(number):
    return (number > 0) - (number < 0)


def extent(direction, half_widths):
    """Return the support of a box about the origin."""
    return dot(map(abs, direction), half_widths)


def apply(M, vector):
    return tuple(dot(row, vector) for row in M)


def transpose(M):
    return list(zip(*M, strict=True))


def compose(left, right):
    columns = transpose(right)
    return [apply(columns, row) for row in left]


def diagonal(entries):
    size = len(entries)
    return [tuple(entries[i] if i == j else 0 for j in range(size)) for i in range(size)]


def identity(dim):
    return diagonal([1] * dim)


def _eliminate(M):
    """Return the reduced echelon form and the determinant of the leading square block."""
    rows = [tuple(map(Fraction, row)) for row in M]
    product = 1
    for i in range(len(rows)):
        chosen = next((j for j in range(i, len(rows)) if rows[j][i]), None)
        if chosen is None:
            return None, 0
        rows[i], rows[chosen] = rows[chosen], rows[i]
        product *= rows[i][i] if chosen == i else -rows[i][i]
        rows[i] = times(1 / rows[i][i], rows[i])
        for j, row in enumerate(rows):
            if j != i and row[i]:
                rows[j] = minus(row, times(row[i], rows[i]))
    return rows, product


def determinant(M):
    return _eliminate(M)[1]


def solve(M, right):
    """Return x with M x = right, for an invertible M."""
    rows, _ = _eliminate([(*row, entry) for row, entry in zip(M, right, strict=True)])
    return tuple(row[-1] for row in rows)


def inverse(M):
    return transpose([solve(M, unit) for unit in identity(len(M))])
