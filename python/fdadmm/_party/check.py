"""Tests a party's settings, key and links, without any data."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from fdadmm._engine import links
from fdadmm._party.config import ANY_MODEL, COMMAND, HELPER, Config
from fdadmm._party.ports import contacts, listening
from fdadmm._party.serving.terms import differences

#: The most seconds to wait for the neighbours, unless the user says otherwise.
PATIENCE = 30.0
_REMEDIES = {
    "nothing listens": "start `fdadmm party check` or `fit` there, and compare the address with the one it listens on",
    "nothing answers": "open its port in the firewalls on the way, and check the address",
    "another certificate": "get its current .crt file, and compare the SHA-256 that its keygen printed",
    "refuses": "give it this party's current .crt file, to name in its network.toml",
    "lookup": "correct the host's name",
    "no check": "install the same fdadmm there",
}


def check(config: Config, name: str, key: Path, listen: str | None, wait: float | None) -> Iterator[tuple[bool, str]]:
    """Yield each finding, and whether it is in order."""
    yield True, f"the settings are valid, for {len(config.members)} parties"
    hosts, graph = config.hosts("check")
    terms = links.with_version(
        config.network_terms() | config.model_terms() | config.solving_terms() | {COMMAND: "check"}
    )
    seconds = min(PATIENCE, config.start_timeout) if wait is None else wait
    with listening(hosts[name], name, key, listen, True) as (listener, address):
        yield True, f"{key} is the key of {name}, which can listen on {address}"
        findings = listener.check(list(hosts).index(name), contacts(hosts), graph._links, terms, COMMAND, seconds)
    for other, theirs, has_called in findings:
        if not isinstance(theirs, str):
            differing = list(_differences(terms, theirs, other))
            yield (
                not differing,
                f"{other} answers with its pinned certificate, and "
                + (
                    f"{'; '.join(differing)}: use the same network.toml and fdadmm"
                    if differing
                    else "agrees on the settings"
                ),
            )
        elif has_called:
            yield True, f"{other} reaches this party, which is enough. In the other direction {theirs}"
        elif other == HELPER and config.helper and "nothing listens" in theirs:
            yield True, "the helper is not running, and was not tested: a fit needs `fdadmm party helper`"
        else:
            remedy = next((text for sign, text in _REMEDIES.items() if sign in theirs), "check its address")
            yield False, f"{other} cannot be reached at {hosts[other].address}, as {theirs}: {remedy}"


def _differences(own: Mapping[str, str], theirs: Mapping[str, str], other: str) -> Iterator[str]:
    """A party that predicts or serves states no model, and neither does a helper of several fits."""
    is_open = theirs.get(COMMAND) == "predict" or ANY_MODEL in theirs
    names = own.keys() & theirs.keys() if is_open else own.keys() | theirs.keys()
    names -= {COMMAND, "--checkpoint"}
    own, theirs = ({name: each[name] for name in names & each.keys()} for each in (own, theirs))
    return differences(own, theirs, other)
