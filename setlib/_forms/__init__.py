"""How a piece of a set is stored, and the formulas that solve nothing."""
