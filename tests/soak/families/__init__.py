"""The families of cases. Each is a function that takes a `Script` and plays one case on it."""

from tests.soak.families import (
    algebra,
    control,
    enclosures,
    geometry,
    invariance,
    nonlinear,
    systems,
    tubes,
)

# How many cases of each family there are in one round of the soak. Slow families have fewer.
SHARES = {
    algebra.single: 30,
    algebra.chains: 30,
    algebra.touching: 40,
    algebra.flush: 12,
    algebra.near_misses: 20,
    algebra.stretched: 2,
    algebra.many_dimensions: 4,
    algebra.lattice: 1,
    geometry.subsets: 8,
    geometry.knife_edges: 6,
    geometry.differences: 10,
    geometry.erosion: 10,
    geometry.halfspaces: 10,
    enclosures.outer: 10,
    enclosures.matrices: 3,
    enclosures.plots: 1,
    enclosures.optimisation: 1,
    systems.linear: 12,
    systems.piecewise: 8,
    systems.logical: 5,
    systems.closed_loop: 4,
    systems.networks: 5,
    nonlinear.smooth_systems: 2,
    nonlinear.graphs: 2,
    tubes.tubes: 15,
    invariance.maximal: 6,
    invariance.minimal: 4,
    invariance.open_and_uncertain: 4,
    invariance.shaped: 3,
    control.polytopes: 5,
    control.inner_erosion: 5,
    control.observer: 3,
}
FAMILIES = {family.__name__: family for family in SHARES}
