"""Ways to solve for a column of zeros and ones."""

import numpy as np
from lattices import reduced
from scipy.optimize import linprog


def by_lattice(X, sums, ones, error):
    """The zeros and ones whose products with X are the sums, to within about the error, from a reduced basis."""
    rows, scale = len(X), 64
    known = np.c_[np.r_[X, [sums]] / error, np.r_[np.ones(rows), ones] * 100]
    basis = np.c_[np.r_[np.c_[2 * np.eye(rows), np.zeros(rows)], [np.ones(rows + 1)]], known] * scale
    found = np.array(reduced([[round(own) for own in row] for row in basis]), float)[:, : rows + 1]
    found = found[found[:, -1] != 0]
    best = found[np.abs(np.abs(found) - scale).sum(1).argmin()]
    return 1.0 * (best[:-1] * best[-1] < 0)


def by_program(X, sums, ones, error):
    """The same from a linear program, which suits many columns."""
    slack = np.r_[np.eye(X.shape[1]), np.zeros((1, X.shape[1]))]
    costs, bounds = np.r_[np.zeros(len(X)), np.ones(2 * X.shape[1])], [(0, 1)] * len(X) + [(0, None)] * 2 * X.shape[1]
    found = linprog(costs, None, None, np.c_[np.c_[X, np.ones(len(X))].T, slack, -slack], np.r_[sums, ones], bounds)
    return np.rint(found.x[: len(X)])
