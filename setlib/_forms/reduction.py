"""Outer enclosures within a budget of pieces and factors."""

import heapq
import itertools

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from setlib._arrays import Array
from setlib._forms import piecewise, polytopes, zonotopes
from setlib._forms.leaves import leaves_up_to
from setlib._forms.pieces import (
    Interval,
    Matrices,
    Piece,
    Pieces,
    as_matrices,
    is_convex,
    is_zonotope,
    outer_boxes,
    zonotope,
)
from setlib._forms.subtraction import VERTEX_DIMENSION
from setlib._forms.support import Oracle, axes, bounding_box, support
from setlib._forms.unions import present
from setlib._limits import current


def _width(piece: Piece) -> int:
    return len(as_matrices(piece).binary)


def factor_count(pieces: Pieces) -> int:
    """Return the number of columns of the compact matrices, without assembling them."""
    total = sum(map(_width, pieces))
    return total if len(pieces) <= 1 else 2 * total + len(pieces)


def reduce_outer(pieces: Pieces, dim: int, most: int | None, factors: int | None) -> Pieces:
    """Enclose the union by at most `most` convex pieces, with at most `factors` in all."""
    few_pieces = most is None or (len(pieces) <= most and all(map(is_convex, pieces)))
    if few_pieces and (factors is None or factor_count(pieces) <= factors):
        return pieces
    count = min(most or current().pieces, max(factors // (2 * dim + 3), 1) if factors else np.inf)
    groups = _groups(pieces, dim, int(count))
    if factors is None:
        return present(g[0] if _is_leaf(g) else _enclose(g, dim, 3 * dim) for g in groups)
    each = factors if len(groups) <= 1 else (factors // len(groups) - 1) // 2
    return present(_enclose(group, dim, each) for group in groups)


def _is_leaf(group: Pieces) -> bool:
    return len(group) == 1 and is_convex(group[0])


def _groups(pieces: Pieces, dim: int, count: int) -> list[Pieces]:
    """Split the set into at most `count` parts, keeping neighbours together."""
    if count == 1:
        return [pieces]
    found = leaves_up_to(pieces, max(len(pieces), min(current().pieces, 64 * count)))
    if found is None:
        return [pieces]  # Too many leaves to list: their hull is enclosed.
    if len(found) <= count:
        return [[leaf] for leaf in found]
    boxes = [bounding_box([leaf], dim) or leaf for leaf in found]
    lower, upper = outer_boxes(boxes)
    extent = upper.max(axis=0) - lower.min(axis=0)
    features = np.concatenate((lower, upper), axis=1) / np.tile(np.where(extent, extent, 1.0), 2)
    labels = fcluster(linkage(features, "ward"), count, "maxclust")
    return [[found[i] for i in np.flatnonzero(labels == label)] for label in np.unique(labels)]


def _enclose(group: Pieces, dim: int, factors: int) -> Piece | None:
    """Return one convex piece around the group: its box, cut by the slabs that remove most."""
    if _is_leaf(group):
        only = group[0]
        if _width(only) <= factors:
            return only
        if isinstance(only, Matrices) and is_zonotope(only):
            return zonotope(zonotopes.reduce_outer(only.G, factors), only.c)
    box = bounding_box(group, dim)
    if box is None or factors == dim or np.count_nonzero(box.upper > box.lower) <= 1:
        return box
    D = _directions(group, box)
    ends = support(group, np.concatenate((D, -D))).reshape(2, -1)
    # Cuts only shrink the enclosure, so an old gain bounds the new one and few need redoing.
    queue = [(-np.inf, index) for index in range(len(D))]
    result: Piece = box
    oracle, cuts = Oracle(result), 0
    while queue and cuts < factors - dim:
        index = heapq.heappop(queue)[1]
        gain = float((oracle.extremes(np.array([D[index], -D[index]]))[0] - ends[:, index]).sum())
        if gain <= 1e-9:
            continue
        if queue and gain < -queue[0][0]:
            heapq.heappush(queue, (-gain, index))
            continue
        result = piecewise.cut(result, D[[index]], -ends[1, [index]], ends[0, [index]]) or result
        oracle, cuts = Oracle(result), cuts + 1
    return result


def _directions(group: Pieces, box: Interval) -> Array:
    """Propose normals of slabs, each of unit length when the box is scaled to a cube."""
    dim = len(box.lower)
    sides = np.where(box.upper > box.lower, box.upper - box.lower, np.inf)
    probes = np.concatenate((axes(dim), np.random.default_rng(0).normal(size=(6 * dim, dim))))
    tips = np.concatenate([Oracle(piece).extremes(probes / sides)[1] for piece in group])
    tips = (tips[~np.isnan(tips[:, 0])] - box.lower) / sides
    D = np.linalg.svd(tips - tips.mean(axis=0), full_matrices=False)[2]
    if dim <= VERTEX_DIMENSION:
        D = np.concatenate((D, polytopes.halfspaces(tips)[0][:64]))
    else:
        pairs = np.array(list(itertools.combinations(np.eye(dim), 2))[: 4 * dim])
        D = np.concatenate((D, pairs.sum(axis=1) / 2**0.5, np.diff(pairs, axis=1)[:, 0] / 2**0.5))
    return np.asarray(D / sides)
