"""A seeded soak: problems with exact answers, given to setlib in random units and origins.

A case is a family and a seed. It draws a problem at unit scale, solves it in `oracle`, and writes
it out in a random frame as lines of Python, which are run and judged one by one.

    python -m tests.soak --queries 200000 --jobs 2
    python -m tests.soak --case touching:17

`truth` states the allowances for rounding, and `script` the outcomes that are counted.
"""
