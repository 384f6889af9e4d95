"""Linear and mixed-integer programs over bounded factors, with checked answers."""
