"""Wrote `version_2.db`, with the first release of format 2. Never rerun it."""

import math
from pathlib import Path

from scipy.stats import norm

from botorch_glw import Study

path = Path(__file__).with_name("version_2.db")
assert not path.exists()
p_x = {"load": norm(50, 8), "depth": 2.0}
study = Study(p_x, path=path, outputs=["drift", "stress"])
study.tell([[48, 2], [55.5, 2], [70, 2]], [[1e-11, -3.25], [0.1, math.nan], None])
study.ask()
with study._store.writing() as transaction:
    transaction.add(study.X[0].numpy() + [1, 0], "running")
