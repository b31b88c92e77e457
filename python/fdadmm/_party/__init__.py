"""One party of a fit between organisations."""

from fdadmm._party.party import Party

__all__ = ["Party"]
