"""Sets as constraints in cvxpy problems."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from setlib._arrays import agree
from setlib._sets.base import pieces_of
from setlib._sets.classes import Box, HybridZonotope

if TYPE_CHECKING:
    from cvxpy.constraints.constraint import Constraint


def cvxpy_constraints(X: HybridZonotope, x: Any) -> list["Constraint"]:
    """Return cvxpy constraints which say that the expression x lies in X.

    Exact, with a new variable for each factor. A hybrid set makes the problem mixed-integer:
    give it a linear objective (1-norms and maximum norms count) and ``solver="HIGHS"``. The
    answer then has that solver's tolerances, not setlib's promises.

    Examples
    --------
    >>> import cvxpy as cp
    >>> x = cp.Variable(1)
    >>> inside = sl.cvxpy_constraints(sl.Box([0], [1]) | sl.Box([4], [5]), x)
    >>> round(float(cp.Problem(cp.Minimize(cp.norm1(x - 3)), inside).solve(solver="HIGHS")), 6)
    1.0
    """
    import cvxpy

    cp: Any = cvxpy
    pieces_of(X, "cvxpy constraints", "the first argument")
    x = cp.vec(x, order="F")
    agree("cvxpy constraints", "the expression", x.size, "entries", X.dim)
    if isinstance(X, Box):
        return [x >= X.lower, x <= X.upper]
    form = X._compact
    order = np.argsort(form.binary, kind="stable")
    binary = int(form.binary.sum())
    # cvxpy has no variable of size 0, so one idle factor is always added.
    parts = [cp.Variable(len(order) - binary + 1, bounds=[-1, 1])]
    if binary:
        parts.append(2 * cp.Variable(binary, boolean=True) - 1)
    factors = cp.hstack(parts)[1:] if len(order) else None
    if factors is None:
        return [x == form.c, parts[0] >= (2 if form.b.any() else -1)]
    constraints = [x == sparse.csr_array(form.G[:, order]) @ factors + form.c]
    if len(form.b):
        # Solvers drop rows that are very small or very large.
        A = form.A.sparse(len(form.b), len(order))[:, order]
        largest = np.maximum(abs(A).max(axis=1).toarray(), np.abs(form.b))
        scale = 1 / np.where(largest > 0, largest, 1.0)
        constraints.append(sparse.diags_array(scale) @ A @ factors == scale * form.b)
    return constraints
