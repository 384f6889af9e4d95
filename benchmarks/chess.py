"""Read the chess study from its published files.

Chong, Zhang, Goucher-Lambert, Kotovsky and Cagan, Data in Brief 46:108884 (2023), data at
doi:10.17632/ng33vg479n.1. Each person solves 30 puzzles with an AI adviser.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import cogstate as cs

_TRIALS = slice(5, 35)
_COLUMNS = ["aisugg", "multiPV", "bmove2", "feedback2", "aiconf", "selfconf"]


def _person(path: Path) -> cs.Recording:
    try:
        table = pd.read_csv(path)[_COLUMNS]
        trials = table.iloc[_TRIALS]
        if len(trials) < 30 or trials.isna().any(axis=None):
            raise ValueError("lines 7 to 36 must hold 30 complete trials")
        # Each trial gets the ratings given just before it: first those after the last practice.
        ratings = table[["aiconf", "selfconf"]].to_numpy(float)[[3, *range(5, 34)]]
        ratings[np.arange(30) % 3 != 0] = np.nan
        return cs.Recording(
            np.column_stack(
                (trials["multiPV"].astype(float) != 1, trials["feedback2"].astype(float) < 0)
            ),
            trials["bmove2"] == trials["aisugg"],
            ratings,
            0.25,
            state_names=["ai_confidence", "self_confidence"],
            input_names=["bad_advice", "lost"],
        )
    except (KeyError, ValueError) as error:
        raise ValueError(f"{path} is not a file of the chess study as published: {error}") from None


def read_chess(folder: Path) -> dict[str, cs.Recording]:
    """Return each person's trials, with only every third rating kept."""
    paths = sorted(folder.glob("data*_*.csv"), key=lambda path: (len(path.stem), path.stem))
    if not paths:
        raise ValueError(f"{folder} has no files named like data1_1.csv")
    return {"C" + path.stem.removeprefix("data"): _person(path) for path in paths}
