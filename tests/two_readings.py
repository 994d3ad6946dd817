"""Scores whose gap depends on the mask, and a check for the warning that gives two gaps."""

import re

import numpy as np
import pytest
from known_policies import DUAL, MASKS

import serveralloc as sa

# It always wants a server. Once all are there, its second choice is to release one.
LOGITS = np.array([-1.0, 3, 1, 2])
FREE = sa.evaluate(sa.baselines.AlwaysOn(), DUAL).gap
MASKED = sa.evaluate(np.where(MASKS, LOGITS, -np.inf).argmax(axis=1), DUAL).gap


def both(first, second, advice):
    return pytest.warns(UserWarning, match=f"{first:.3%} .*{second:.3%} .*{re.escape(advice)}")
