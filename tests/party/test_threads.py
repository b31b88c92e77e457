"""A whole run from one Python process."""

import time
from functools import partial

import pytest
from fdadmm import Helper, PartyError, together
from parties import coefficients, frames
from trials import SEALED

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")


def helper(venture):
    return Helper(venture.network, venture.folder / "keys/helper.key", verbose=0)


@pytest.mark.parametrize("fits", [1, 3])
def test_an_early_error_ends_all_calls_and_frees_their_ports(venture, fits):
    """With an hour to wait for each other, they would hang."""
    venture.set_up(frames(2), {"alpha": 0.01}, **SEALED, start_timeout=3600)
    run, holder, start = partial(helper(venture).run, fits), partial(venture.fit, "p0"), time.monotonic()
    with pytest.raises(TypeError, match="misspelt"):
        together(run, holder, lambda: venture.fit("p1", misspelt=True))
    with pytest.raises(ValueError, match="nothing"):
        together(run, holder, lambda: venture.fit("p1", exclude="nothing"))
    with pytest.raises(ValueError, match="nothing"):
        together(lambda: venture.fit("p1", exclude="nothing"))
    with pytest.raises((ValueError, OSError), match="lost.json"):
        together(lambda: venture.party("p1").predict("lost.json", venture.data["p1"], "id"), holder)
    assert time.monotonic() - start < 30
    served, *parts = together(helper(venture).run, holder, partial(venture.fit, "p1"))
    assert served == 1 and coefficients(parts) == pytest.approx(coefficients([venture.central()]), abs=0.01)


def test_a_helper_serves_descriptions_and_fits_in_turn(venture):
    data = frames(2)
    venture.set_up(data | {"p1": data["p1"].assign(high=data["p1"]["x0"] > 1)}, {}, **SEALED)

    def work(name):
        return venture.party(name).describe(venture.data[name], "id", by="high" if name == "p1" else None), venture.fit(
            name
        )

    served, (table, part), _ = together(partial(helper(venture).run, 2), partial(work, "p0"), partial(work, "p1"))
    assert served == 2 and table.filter(column="y", statistic="count")["value"].sum() == part.summary()["rows_matched"]
    with pytest.raises(PartyError, match="the command is"):
        together(helper(venture).run, partial(work, "p0"), partial(venture.fit, "p1"))


def test_misuse_is_named(venture):
    with pytest.raises(ValueError, match="has a helper"):
        helper(venture.set_up(frames(2), {}))
    with pytest.raises(TypeError, match="lambda"):
        together(None)
