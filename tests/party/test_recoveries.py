"""Ways to work rows out from the digits of an answer. Each succeeds without the protections, and not with them."""

import numpy as np
import pytest
from fdadmm import PartyError, _core
from recoveries import by_lattice, by_program
from scipy.optimize import brentq
from scipy.special import expit
from trials import EXACT, Trial

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
OFF = EXACT | {"min_count": 1}


def own(part, name):
    return np.array(list(part.coefficients[name].values()))


def labels(rows, columns, loss, solve):
    """The other party has all columns. It can try each number of ones, so here it is given that."""
    rng, alpha = np.random.default_rng(1), 0.1
    X = rng.normal(size=(rows, columns))
    y = 1.0 * (X[:, 0] + 2 * rng.normal(size=rows) > 0)
    mean = expit if loss == "log_loss" else np.positive

    def recover(parts, error):
        x = own(parts[1], "p1")
        level = brentq(lambda level: mean(X @ x + level).sum() - y.sum(), -9, 9, xtol=1e-15)
        return solve(X, X.T @ mean(X @ x + level) + rows * alpha * x, y.sum(), error)

    model = {"loss": loss, "penalty": "l2", "alpha": alpha, "tol": 1e-14}
    return Trial(X, y, model, {}, [np.arange(0), np.arange(columns)]), y, recover


def flag(rows, columns, ones, solve):
    """The label holder's residuals without the flag are a multiple of it, as far as its own columns can see."""
    rng = np.random.default_rng(2)
    X, flagged = rng.normal(size=(rows, columns)), 1.0 * (rng.permutation(rows) < ones)
    y = X[:, 0] + 2 * flagged + rng.normal(size=rows)

    def recover(parts, error):
        rest = y - X @ own(parts[0], "p0") - parts[0].intercept
        return solve(X, X.T @ rest / rest.sum() * ones, ones, error)

    blocks = [np.arange(columns), np.array([columns])]
    return Trial(np.c_[X, flagged], y, {"loss": "squared_error", "penalty": "none"}, {}, blocks), flagged, recover


#: With the party whose guard stops the fit, if rounding is not enough.
RECOVERIES = {
    "labels from 8 columns": (labels, (100, 8, "squared_error", by_lattice), None),
    "labels from 20 columns": (labels, (100, 20, "log_loss", by_lattice), 0),
    "labels from 180 columns": (labels, (300, 180, "log_loss", by_program), 0),
    "a flag from 12 columns": (flag, (120, 12, 60, by_lattice), None),
    "a rare flag from 120 columns": (flag, (2000, 120, 20, by_program), 1),
}


@pytest.mark.parametrize("name", RECOVERIES)
def test_all_digits_give_a_column_away(venture, name):
    trial, secret, recover = RECOVERIES[name][0](*RECOVERIES[name][1])
    parts = trial.fit(venture, **OFF)
    assert any((recover(parts, error) == secret).all() for error in np.geomspace(1e-10, 1e-11, 20))


@pytest.mark.parametrize("name", RECOVERIES)
def test_the_default_answer_does_not(venture, name):
    make, shape, objector = RECOVERIES[name]
    trial, secret, recover = make(*shape)
    parts = trial.fit(venture)
    if objector is None:
        assert max(np.mean(recover(parts, error) == secret) for error in (1e-10, 0.01, 0.1)) < 0.75
    else:
        assert "faces" in str(parts[objector]) and "max_facing" in str(parts[objector])
        assert isinstance(parts[1 - objector], PartyError) and "faces" not in str(parts[1 - objector])


def test_an_offset_in_one_row_gives_it_away_unless_it_is_guarded(venture):
    rng = np.random.default_rng(3)
    X, offset = rng.normal(size=(500, 8)), 99999.0 * (np.arange(500) == 77)
    model, blocks = {"loss": "squared_error", "penalty": "none"}, [np.arange(0), np.arange(8)]
    trial = Trial(X, X[:, 0] + rng.normal(size=500), model, {"offset": offset}, blocks)
    centred = X - X.mean(0)
    sums = centred.T @ centred @ own(trial.fit(venture, **OFF)[1], "p1")
    row = np.abs(centred @ sums / np.linalg.norm(centred, axis=1)).argmax()
    assert row == 77 and -centred[row] @ sums / (centred[row] @ centred[row]) == pytest.approx(99999, rel=0.01)
    venture.variant("min_count = 1", "min_count = 10", "network.toml")
    error = venture.in_threads(lambda name: venture.fit(name, offset="offset" if name == "p0" else None), helper=True)[
        0
    ]
    assert "with the offsets 'offset'" in str(error) and "in 1 of the rows" in str(error)


def served(parts, step):
    """The words that the label holder gets for all ids, from one server for each part."""
    ids = [str(row) for row in range(len(parts[0]))]
    codings = [_core.Coding(1, 1, step, bytes([at])) for at in range(len(parts))]
    shelves = [_core.Shelf(ids, own.ravel(), coding, False, 1) for own, coding in zip(parts, codings, strict=True)]
    keys, query = b"".join(shelf.public_key for shelf in shelves), _core.Query(ids)
    sums = np.zeros(4 * len(ids), np.uint64)
    for shelf in shelves:
        answer = shelf.evaluate(query.blinded, False)
        sums = query.add(answer, answer, shelf.records(keys, 0, len(ids)), sums)[1]
    return sums.reshape(-1, 2, 2)


@pytest.mark.parametrize("step", [None, 0.01])
def test_the_low_bits_of_a_total_tell_no_part(step):
    rng = np.random.default_rng(4)
    flagged, counts = rng.random(600) < 0.5, rng.integers(3, size=(2, 600))
    scores = [10 + rng.normal(size=600), 0.0312345 * flagged]

    def best_guess(words):
        return max(np.mean((words % np.uint64(1 << bits) > 0) == flagged) for bits in range(1, 25))

    exact = scores if step is None else [np.rint(own / step) * step for own in scores]
    assert (
        best_guess(
            np.array([sum(int(own * 2.0**64) for own in row) % 2**64 for row in zip(*exact, strict=True)], np.uint64)
        )
        == 1
    )
    words = served([np.c_[own] for own in zip(scores, 1.0 * counts, strict=True)], step)
    assert best_guess(words[:, 0, 0]) < 0.6
    assert (words[:, 1, 0] == counts.sum(0)).all() and not words[:, 1, 1].any()
    if step:
        assert (words[:, 0, 0] == sum(np.rint(own / step) for own in scores)).all()


def test_a_total_has_twelve_digits_and_is_the_same_each_time():
    rng = np.random.default_rng(5)
    parts = [np.c_[rng.normal(size=600) * np.logspace(-6, 12, 600), np.zeros(600)] for _ in range(2)]
    words = served(parts, None)
    total = _core.Coding(1, 1, None, b"").total(words.ravel(), np.zeros(1200))[::2]
    assert (np.abs(total - sum(parts)[:, 0]) <= 2e-12 * np.abs(parts).sum(0)[:, 0] + 2.0**-64).all()
    assert (served(parts, None) == words).all()
