"""Geometry of the convex hull of points, flat or not, on Qhull."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from setlib._arrays import EPS, Array
from setlib._errors import SolverError


class Frame(NamedTuple):
    """Coordinates in which points fill their affine hull evenly: x = origin + local @ axes."""

    origin: Array
    axes: Array
    projection: Array
    normals: Array

    def local(self, points: Array) -> Array:
        return (points - self.origin) @ self.projection


def spanned_measure(sides: Array) -> float:
    """Return the measure, within its affine hull, of the parallelotope on the rows of `sides`."""
    if sides.shape[0] == sides.shape[1]:
        return float(abs(np.linalg.det(sides)))
    return float(np.abs(np.diag(np.linalg.qr(sides.T)[1])).prod())


def frame(points: Array, noise: Array | float = 0.0) -> Frame:
    """Find the affine hull; a direction is flat when the points' extent in it is only noise."""
    low, high = points.min(axis=0), points.max(axis=0)
    origin = low / 2 + high / 2
    unit = noise + 1e-12 * (high - low) + 8 * EPS * np.maximum(np.abs(low), np.abs(high))
    unit = np.where(unit > 1e-300, unit, 1.0)
    origin = origin + (points - origin).mean(axis=0)
    even = (points - origin) / unit
    directions = np.linalg.svd(even, full_matrices=len(points) < len(unit))[2]
    extent = np.abs(even @ directions.T).max(axis=0)
    wide = extent > np.sqrt(len(unit))
    axes = directions[wide] * extent[wide, None] * unit * (high > low)
    projection = (directions[wide] / extent[wide, None] / unit).T
    normals = np.linalg.qr(axes.T, mode="complete")[0].T[len(axes) :]
    return Frame(origin, axes, projection, normals)


def qhull(local: Array) -> ConvexHull:
    # Merging facets that differ by rounding keeps points on an edge from counting as vertices.
    for options in ("Qt C-1e-11", "Qt Qx Q12", "QJ"):
        try:
            return ConvexHull(local, qhull_options=options)
        except QhullError:
            continue
    raise SolverError("Qhull could not find the convex hull")


def extreme_points(points: Array, noise: Array | float = 0.0) -> Array:
    """Keep only the vertices; those of a polygon come in order, anticlockwise in the plane."""
    within = frame(points, noise)
    local = within.local(points)
    if local.shape[1] == 0:
        return points[:1]
    if local.shape[1] == 1:
        return points[sorted((local.argmin(), local.argmax()))]
    order = qhull(local).vertices
    mirrored = within.axes.shape == (2, 2) and np.linalg.det(within.axes) < 0
    return points[order[::-1] if mirrored else order]


def halfspaces(points: Array) -> tuple[Array, Array]:
    """Return unit rows H and h with H x <= h; a flat direction gives two opposite rows."""
    within = frame(points)
    local = within.local(points)
    if local.shape[1] < 2:
        sides = np.array([[1.0], [-1.0]])[: 2 * local.shape[1], : local.shape[1]]
    else:
        sides = qhull(local).equations[:, :-1]
        sides = sides[np.unique(np.round(sides, 10) + 0.0, axis=0, return_index=True)[1]]
    H = sides @ within.projection.T
    H -= H @ within.normals.T @ within.normals
    H /= np.linalg.norm(H, axis=1, keepdims=True)
    H = np.concatenate((H, within.normals, -within.normals))
    return H, (points @ H.T).max(axis=0)


def simplices(points: Array) -> tuple[Array, Array]:
    """Tile the hull. Return the corners of each simplex, and its measure in the affine hull."""
    within = frame(points)
    local = within.local(points)
    size = local.shape[1]
    if size < 2:
        ends = extreme_points(points)
        return ends[None], np.array([np.linalg.norm(ends[-1] - ends[0]) if size else 1.0])
    facets = qhull(local).simplices
    apex = np.broadcast_to(within.origin, (len(facets), 1, points.shape[1]))
    measures = np.abs(np.linalg.det(local[facets])) / np.arange(1.0, size + 1).prod()
    return np.concatenate((apex, points[facets]), axis=1), measures * spanned_measure(within.axes)


def volume(points: Array) -> float:
    within = frame(points)
    if len(within.normals):
        return 0.0
    local = within.local(points)
    return float(np.ptp(local) if local.shape[1] == 1 else qhull(local).volume) * spanned_measure(
        within.axes
    )


def cut(points: Array, normal: Array, offset: float) -> Array | None:
    """Return the vertices of the part of the hull with normal . x <= offset, if there is any."""
    height = points @ normal - offset
    if height.max() <= 0:
        return points
    if height.min() > 0:
        return None
    below, above = height < 0, height > 0
    share = height[below, None] / (height[below, None] - height[above])
    crossings = points[below, None] + share[..., None] * (points[above] - points[below, None])
    return extreme_points(np.concatenate((points[~above], crossings.reshape(-1, len(normal)))))


def polygons(points: Array) -> list[Array]:
    """Return the faces of a polytope in three dimensions, each with its vertices in order."""
    within = frame(points)
    if len(within.normals):
        return [extreme_points(points)]
    local = within.local(points)
    planes = np.unique(np.round(qhull(local).equations, 9) + 0.0, axis=0)
    sides = []
    for plane in planes:
        on = np.abs(local @ plane[:3] + plane[3]) < 1e-7
        across = np.linalg.svd(plane[None, :3])[2][1:] @ (local[on] - local[on].mean(axis=0)).T
        sides.append(points[on][np.argsort(np.arctan2(*across))])
    return sides
