"""A loss or a penalty that some part of the package does not know is an error there, and is not taken for another."""

from types import SimpleNamespace

import numpy as np
import pytest
from fdadmm import losses
from fdadmm._estimators.curvature import _row_terms
from fdadmm._estimators.limit import Limit
from fdadmm._party.sealed.losses import OFFERED
from fdadmm._party.sealed.penalty import Form


def test_the_sealed_mode_takes_no_other_penalty_for_total_variation():
    task = SimpleNamespace(size=2, terms=lambda party: [("max_norm", {"weight": 1.0})])
    with pytest.raises(ValueError, match="does not offer the penalty 'max_norm'"):
        Form(SimpleNamespace(task=task, columns=[np.arange(2)]))


def test_the_grid_takes_no_other_penalty_for_a_users_own():
    with pytest.raises(ValueError, match="no grid of alphas for the penalty 'new'"):
        Limit([("new", {"weight": 1.0})], 2)


@pytest.mark.parametrize("loss", [losses.Huber(), losses.SquaredHinge()], ids=repr)
def test_standard_errors_take_no_other_loss_for_one_that_has_them(loss):
    with pytest.raises(ValueError, match="no standard errors for the loss"):
        _row_terms(loss, np.zeros(2), np.ones(2))
    with pytest.raises(ValueError, match="no standard errors for the loss"):
        OFFERED[type(loss)].information(SimpleNamespace(loss=loss), None, False)


def test_the_sealed_mode_gives_no_plain_errors_in_place_of_robust_ones():
    with pytest.raises(ValueError, match="no robust standard errors"):
        OFFERED[losses._Cox].information(None, None, True)
