"""Which category a text stands for. That depends on the text alone, and never on the rest of its column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fdadmm._files.cells import MISSING
from fdadmm._files.columns import Texts
from fdadmm._files.storage import note
from fdadmm._problem.checks import listing
from fdadmm._workflow.stored import Category

BLANK, OTHER = "(blank)", "(other)"
MOST_CATEGORIES = 1000
#: The codes of what is no category.
GAP, UNSEEN = -1, -2

#: Three zeros may be thousands.
_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]*))[.,](?:0{1,2}|0{4,})")
_DISGUISES = {
    "dates or times": (
        r"([0-9]{1,2}|[0-9]{4})[-/.]([0-9]{1,2}|[A-Za-z]{1,3})[-/.]([0-9]{2}|[0-9]{4})\b(?![-/.][0-9])"
        r"|[0-9]{1,2}:[0-9]{2}(:|$)|[0-9-]{10}T"
    ),
    "numbers with a unit or a symbol": (
        r"(?![0-9]+\. )"  # a numbered answer
        r"[-+(]?[$€£¥]?\s?-?[0-9][0-9., ]*(\s?[%$€£¥)-]|\s[A-Za-z°/]{1,3})?$"
    ),
}


def canonical(text: str) -> str:
    """Programs spell truth values and whole numbers in several ways."""
    if text.lower() in ("true", "false"):
        return text.lower()
    return found[1] if (found := _WHOLE.fullmatch(text)) else text


@dataclass(frozen=True)
class Rule:
    """What counts as a category, and not as a missing value."""

    words: bool = False
    blank: bool = False

    def gaps(self, texts: Texts) -> NDArray[np.bool_]:
        lacking = [not self.words and text.lower() in MISSING for text in texts.distinct]
        return np.array([*lacking, not self.blank])[texts.codes]

    def categories(self, texts: Texts) -> list[str]:
        """Those that occur, in order, each in its shortest spelling."""
        used = [texts.distinct[at] if at >= 0 else BLANK for at in np.unique(texts.codes[~self.gaps(texts)]).tolist()]
        names = {canonical(text): text for text in sorted(used, key=lambda text: (len(text), text), reverse=True)}
        return sorted(names if names.keys() <= {"true", "false"} else names.values())


def encode(texts: Texts, categories: Sequence[str]) -> NDArray[np.int32]:
    """Each cell's position among the categories, or `GAP` or `UNSEEN`."""
    places = {canonical(text): at for at, text in enumerate(categories)} | {t: at for at, t in enumerate(categories)}
    own = [places.get(t, places.get(canonical(t), GAP if t.lower() in MISSING else UNSEEN)) for t in texts.distinct]
    return np.array([*own, places.get(BLANK, GAP)], np.int32)[texts.codes]


def loosely(text: str) -> str:
    return "".join(text.casefold().split())


def encode_feature(texts: Texts, feature: Category) -> NDArray[np.int32]:
    """As `encode`. A pooled category is its pool, and one that differs from just one only in case or spaces is that."""
    known = [*feature.categories, *feature.pooled]
    homes = [*range(len(feature.categories)), *[feature.pool_code] * len(feature.pooled)]
    each = encode(Texts(np.r_[: len(texts.distinct), -1].astype(np.int32), texts.distinct), known)
    codes = np.array([*homes, UNSEEN, GAP], np.int32)[each]
    if len(unseen := np.flatnonzero(codes == UNSEEN)):
        alike: dict[str, int] = {}
        for key, home in zip(map(loosely, known), homes, strict=True):
            alike[key] = home if alike.get(key, home) == home else UNSEEN
        codes[unseen] = [alike.get(loosely(texts.distinct[at]), UNSEEN) for at in unseen]
    return np.asarray(codes[texts.codes])


def pooled(feature: Category, counts: Sequence[int], least: int) -> Category:
    """Merge the categories of fewer than `least` rows. If they are still as few, they join the most frequent one."""
    rare = {name: rows for name, rows in zip(feature.categories, counts, strict=True) if rows < least}
    are_enough = sum(rare.values()) >= least or len(rare) == len(counts)
    return merged(feature, [*rare], None if are_enough else feature.fill, least)


def merged(feature: Category, rare: list[str], pool: str | None, least: int) -> Category:
    """The `rare` categories join the `pool`, or else a new one."""
    kept = [name for name in feature.categories if name not in rare]
    if pool is None:
        pool = OTHER
        while pool in feature.categories:
            pool = f"({pool})"
        kept.append(pool)
    fill = pool if feature.fill in rare else feature.fill
    return feature.model_copy(
        update={"categories": kept, "fill": fill, "pool": pool, "pooled": rare, "pooled_below": least}
    )


def disguise(categories: Sequence[str], rows: int) -> str | None:
    """What some texts are, if that is not categories."""
    some = categories[:: 1 + len(categories) // MOST_CATEGORIES]
    for kind, form in _DISGUISES.items():
        if 2 * sum(bool(re.match(form, text)) for text in some) > len(some):
            return kind
    if not is_crowded(len(categories), rows):
        return None
    are_codes = 2 * sum(bool(re.fullmatch(r"\S*[0-9]\S*", text)) for text in some) > len(some)
    return "ids or codes" if are_codes else "free text or a second id"


def is_crowded(count: int, rows: int) -> bool:
    return count > min(MOST_CATEGORIES, max(rows / 2, 7))


def note_lookalikes(where: str, categories: Sequence[str]) -> None:
    groups: dict[str, list[str]] = {}
    for text in categories:
        groups.setdefault(" ".join(text.lower().split()), []).append(text)
    if alike := [text for group in groups.values() if len(group) > 1 for text in group]:
        note(f"{where}: {listing(alike)} differ only in case or spaces, and were kept apart")
