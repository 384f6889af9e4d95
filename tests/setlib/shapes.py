"""Random problems and awkward sets for the tests of shapes."""

import numpy as np
from hypothesis import strategies as st

rngs = st.integers(0, 2**32).map(np.random.default_rng)
dims = st.integers(1, 3)


def around(rng, X, count):
    box = X.bounding_box()
    return rng.uniform(box.lower - 0.1, box.upper + 0.1, (count, X.dim))
