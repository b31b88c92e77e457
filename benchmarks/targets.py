"""Times a fit of several targets against scikit-learn's ElasticNet, both at their defaults and on one thread."""

from functools import partial

import numpy as np
from catalogue import correlated
from fdadmm import FeaturePartitionedRegressor
from harness import best_time, measure_row, write_table
from sklearn.linear_model import ElasticNet
from threadpoolctl import threadpool_limits


def main() -> None:
    X, _, rng = correlated(100_000, 50, 1)
    Y = X @ rng.standard_normal((50, 10)) + rng.standard_normal((len(X), 10))
    own, rows = best_time(partial(FeaturePartitionedRegressor(alpha=0.01).fit, X, Y)), []
    for precompute in (False, True):
        peer = best_time(partial(ElasticNet(alpha=0.01, precompute=precompute).fit, np.asfortranarray(X), Y))
        what = f"fdadmm ({1e3 * own:,.0f} ms) / `ElasticNet({precompute=})` ({1e3 * peer:,.0f} ms)"
        rows.append(measure_row(what, own / peer))
    write_table("performance.md", "targets", ["measure", "value"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
