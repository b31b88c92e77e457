"""What an estimator's `summary` returns."""

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit's counts, coefficients, joint tests and likelihood. It prints as text, and as tables in a notebook.

    Attributes
    ----------
    rows, events, clusters : int or None
        Those that have weight. The events of a classifier are the rows of its second class.
    coefficients : Polars frame
        As from ``inference``.
    tests : Polars frame
        ``agent``, ``feature``, ``df``, ``statistic``, ``p_value`` and ``test``. An agent's last row has no feature, and
        tests all its columns.
    log_likelihood, aic, bic : float
        They are NaN under sampling weights.
    """

    title: str
    rows: int
    events: int | None
    clusters: int | None
    coefficients: "pl.DataFrame"
    tests: "pl.DataFrame"
    log_likelihood: float
    aic: float
    bic: float

    def _lines(self) -> list[str]:
        counts = {"rows": self.rows, "events": self.events, "clusters": self.clusters}
        fit = f"Log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        shown = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count is not None)
        return [self.title, shown, *[fit] * (self.aic == self.aic)]

    def _tables(self) -> dict[str, list[list[str]]]:
        """Each has its columns' names in its first row."""
        tests = self.tests.with_columns(self.tests["feature"].fill_null("(all)"))
        return {
            title: [frame.columns, *([_shown(cell) for cell in row] for row in frame.rows())]
            for title, frame in (("Coefficients", self.coefficients), ("Joint Wald tests", tests))
        }

    def __repr__(self) -> str:
        lines = self._lines()
        for title, rows in self._tables().items():
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            form = "  ".join(f"{{:{'<' if at < 2 else '>'}{width}}}" for at, width in enumerate(widths))
            lines += ["", title, *(form.format(*row) for row in rows)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def cells(row: list[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in row)}</tr>"

        tables = (
            f"<table><caption>{title}</caption>{cells(names, 'th')}{''.join(cells(row, 'td') for row in rows)}</table>"
            for title, (names, *rows) in self._tables().items()
        )
        return f"<p>{'<br>'.join(map(html.escape, self._lines()))}</p>{''.join(tables)}"


def _shown(cell: object) -> str:
    return "" if cell is None else f"{cell:.5g}" if isinstance(cell, float) else str(cell)
