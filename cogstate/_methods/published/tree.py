"""Steps 3 to 6 of Algorithm 1: the tree, the feasible sets for reliance, and the subspace."""

import numpy as np

import setlib as sl
from cogstate._checks import Array, Integers
from cogstate._model import Region, state_space


def fit_regions(states: Array, reliance: Integers) -> tuple[list[Region], list[int]]:
    """Fit a CART tree with at most two splits; return its leaves and the states it splits on."""
    from sklearn.tree import DecisionTreeClassifier

    tree = DecisionTreeClassifier(max_leaf_nodes=3, random_state=0).fit(states, reliance).tree_
    members = tree.apply(states.astype(np.float32))
    regions, stack = [], [(0, state_space(states.shape[1]))]
    while stack:
        node, box = stack.pop()
        if tree.children_left[node] < 0:
            regions.append(Region(box, float(reliance[members == node].mean())))
            continue
        splits = np.arange(box.dim) == tree.feature[node]
        level = tree.threshold[node]
        stack.append(
            (tree.children_right[node], sl.Box(np.where(splits, level, box.lower), box.upper))
        )
        stack.append(
            (tree.children_left[node], sl.Box(box.lower, np.where(splits, level, box.upper)))
        )
    return regions, sorted({int(feature) for feature in tree.feature if feature >= 0})


def feasible_set(
    value: int, regions: list[Region], subspace: list[int], lower: Array, upper: Array
) -> sl.HybridZonotope:
    """Return the states at which `value` can occur, given the tube at the rows where it did."""
    space = state_space(lower.shape[1])
    if not len(lower) or not subspace:
        return space
    free = ~np.isin(np.arange(space.dim), subspace)
    tube = sl.Box(np.where(free, 0.0, lower.min(axis=0)), np.where(free, 1.0, upper.max(axis=0)))
    leaves = [(region.box | tube).bounding_box() for region in regions if region.label == value]
    return sl.union(*leaves) if leaves else tube
