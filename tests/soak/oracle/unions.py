"""Unions of polytopes, held as lists of cells."""

from tests.soak.oracle.cells import Cell, box, flipped
from tests.soak.oracle.rational import minus, plus, transpose


def vertices(cells):
    return [vertex for cell in cells for vertex in cell.vertices]


def hull(cells):
    return cells[0] if len(cells) == 1 else Cell(vertices(cells))


def bounds(cells):
    lower = tuple(map(min, transpose([cell.lower for cell in cells])))
    upper = tuple(map(max, transpose([cell.upper for cell in cells])))
    return lower, upper


def support(cells, direction):
    return max(cell.support(direction) for cell in cells)


def holds(cells, point):
    return any(cell.holds(point) for cell in cells)


def pruned(cells):
    """Drop each None, and each cell that another one covers."""
    kept = []
    for cell in filter(None, cells):
        if not any(other.covers(cell) for other in kept):
            kept = [other for other in kept if not cell.covers(other)] + [cell]
    return kept


def sums(cells, others):
    return [cell + other for cell in cells for other in others]


def difference(cells, holes):
    """Return the closure of what is in the cells and in none of the holes."""
    for hole in holes:
        cells = [part for cell in cells for part in _outside(cell, hole)]
    return cells


def _outside(cell, hole):
    common = cell.cut(hole.rows)
    if common is None or common.rank < cell.rank:
        return [cell]
    parts = []
    for row in hole.rows:
        normal, offset = row
        if cell.support(normal) > offset:
            parts.append(cell.cut([flipped(row)]))
            cell = cell.cut([row])
    return parts


def volume(cells):
    solid = [cell for cell in cells if cell.rank == cell.dim]
    parts = [part for k, cell in enumerate(solid) for part in difference([cell], solid[:k])]
    return sum(part.volume for part in parts)


def erosion(cells, tools, cut=Cell.cut):
    """Return {x : x + y in the cells for every y in the tools}, exact fits included."""
    if len(cells) == 1:
        rows = [(normal, offset - support(tools, normal)) for normal, offset in cells[0].rows]
        return pruned([cut(cells[0] + -hull(tools), rows)])
    least, most = bounds(tools)
    lower, upper = bounds(cells)
    if any(room < 0 for room in minus(minus(upper, lower), minus(most, least))):
        return []
    parts = [box(minus(lower, least), minus(upper, most))]
    for hole in sums(_open_holes(cells), [-tool for tool in tools]):
        parts = pruned(rest for part in parts for rest in _outside_interior(part, hole, cut))
    return parts


def _open_holes(cells):
    """Return cells whose interiors make up the complement, as far as just past the bounds."""
    lower, upper = bounds(cells)
    border = [1] * len(lower)
    holes = [box(minus(lower, border), plus(upper, border))]
    for cell in cells:
        parts = [hole.cut([flipped(row)]) for hole in holes for row in cell.rows]
        holes = pruned(part for part in parts if part and part.rank == part.dim)
    return holes


def _outside_interior(cell, hole, cut):
    sides = [flipped(row) for row in hole.rows]
    if any(cell.support(normal) <= offset for normal, offset in sides):
        return [cell]
    return [cut(cell, [side]) for side in sides]


def clamped(cells, limits):
    """Return the image of the cells under clamping to a box."""
    for axis, (least, most) in enumerate(zip(limits.lower, limits.upper, strict=True)):
        unit = tuple(int(k == axis) for k in range(limits.dim))
        low, high = (unit, least), (unit, most)
        zones = [low], [flipped(low), high], [flipped(high)]
        parts = filter(None, (cell.cut(zone) for cell in cells for zone in zones))
        cells = pruned(_clamped_on(part, axis, least, most) for part in parts)
    return cells


def _clamped_on(cell, axis, least, most):
    return Cell(
        (*vertex[:axis], min(max(vertex[axis], least), most), *vertex[axis + 1 :])
        for vertex in cell.vertices
    )
