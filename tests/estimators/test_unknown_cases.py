"""A loss or a penalty that some part of the package does not know is an error there, and is not taken for another."""

import numpy as np
import pytest
from fdadmm import losses
from fdadmm._estimators.limit import Limit
from fdadmm._party.modes import sealed
from fdadmm._stats.curvature import _row_terms
from trials import UNGUARDED, Trial


@pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
@pytest.mark.parametrize(
    ("model", "posed", "words"),
    [
        ({}, {"penalties": ["max_norm"] * 2}, "does not offer this penalty"),
        ({}, {"loss": "max_error"}, "does not offer this loss"),
        ({"loss": "huber"}, {"has_errors": True}, "no such standard errors"),
        ({"loss": "squared_hinge"}, {"has_errors": True}, "no such standard errors"),
    ],
)
def test_the_sealed_mode_takes_nothing_for_what_it_offers(venture, monkeypatch, model, posed, words):
    unchanged, rng = sealed.Task.of, np.random.default_rng(0)
    monkeypatch.setattr(sealed.Task, "of", lambda *a, **k: unchanged(*a, **k).model_copy(update=posed))
    errors = Trial(rng.normal(size=(50, 4)), 1 + np.arange(50) % 2, model).fit(venture, **UNGUARDED)
    assert any(words in str(error) for error in errors) and all(isinstance(own, Exception) for own in errors)


def test_the_grid_takes_no_other_penalty_for_a_users_own():
    with pytest.raises(ValueError, match="no grid of alphas for the penalty 'new'"):
        Limit([("new", {"weight": 1.0})], 2)


@pytest.mark.parametrize("loss", [losses.Huber(), losses.SquaredHinge()], ids=repr)
def test_standard_errors_take_no_other_loss_for_one_that_has_them(loss):
    with pytest.raises(ValueError, match="no standard errors for the loss"):
        _row_terms(loss, np.zeros(2), np.ones(2))
