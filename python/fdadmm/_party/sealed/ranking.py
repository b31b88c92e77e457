"""The area under the ROC curve, by sorting shuffled scores."""

import secrets

import numpy as np

from fdadmm._party.sealed.circuit import Circuit
from fdadmm._party.sealed.numbers import Shared, join, stack
from fdadmm._problem.checks import Floats, Indices

#: Scores that differ by less are tied.
_TIE = 2.0**-32


def _shuffled(circuit: Circuit, parties: int, values: Shared, length: int) -> Shared:
    """Each stretch of that length, by every party in turn, so that it takes all of them to know the order."""
    for owner in range(parties):
        keys = np.frombuffer(secrets.token_bytes(8 * values.shape[-1]), np.uint64).reshape(-1, length)
        places = np.argsort(keys, axis=1) + length * np.arange(len(keys))[:, None]
        values = values.reordered(circuit.order(owner, places.ravel()))
    return values


def _sorting(circuit: Circuit, keys: Shared, length: int) -> Indices:
    """Quicksort of each stretch. The keys differ and are shuffled, so the comparisons are those of a random order."""
    places = order = np.arange(len(keys))
    starts = places - places % length
    while len(rest := np.flatnonzero(starts != places)):
        sides = np.ones(len(keys), np.intp)
        is_less = (keys[order[rest]] - keys[order[starts[rest]]]).is_negative()
        sides[rest] = 2 - 2 * circuit.open("shuffled order", is_less, None).astype(np.intp)
        runs = 3 * starts + sides
        moved = np.argsort(runs, kind="stable")
        order, starts = order[moved], np.searchsorted(runs[moved], runs[moved])
    return order


def area(circuit: Circuit, parties: int, scores: Shared, is_positive: Floats, weights: Floats) -> Shared:
    """The mean of two areas: ties count for the positive rows in one, and against them in the other."""
    count, sides = len(scores), [weights * is_positive, weights * (1 - is_positive)]
    keys = join([scores + circuit.held(side * _TIE * is_positive) for side in (1, -1)])
    keys += scores.public(np.tile(np.arange(count), 2), 0).halved(keys.places + count.bit_length())
    shares = [circuit.held(np.tile(own / (own.sum() or 1.0), 2), keys.places) for own in sides]
    mixed = _shuffled(circuit, parties, stack([keys, *shares]), count)
    ranked = mixed[1:, _sorting(circuit, mixed[0], count)].at(56)
    return ranked[0].cross(ranked[1].reshape(2, count).cumsum().reshape(-1)).halved()
