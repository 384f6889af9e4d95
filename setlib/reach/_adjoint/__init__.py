"""Linear systems by their adjoint: the question is carried back in time, and no set forward."""
