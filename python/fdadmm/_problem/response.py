"""What is known about each row, beside its features."""

from dataclasses import dataclass

from fdadmm._problem.checks import Floats, Indices

ONE_SCORE = "an offset needs one score for each row: a regression, or two classes with another loss than multinomial"


@dataclass(frozen=True)
class Response:
    """That of one problem. One against the rest has a problem for each class."""

    #: Numbers, labels of -1 and 1, or with several scores the number of each row's class.
    target: Floats
    weights: Floats | None = None
    offset: Floats | None = None
    scores: int = 1

    def take(self, rows: Indices) -> "Response":
        weights, offset = (None if vector is None else vector[rows] for vector in (self.weights, self.offset))
        return Response(self.target[rows], weights, offset, self.scores)

    @property
    def total(self) -> float:
        return len(self.target) if self.weights is None else float(self.weights.sum())

    def shifted(self, linear: Floats) -> Floats:
        return linear if self.offset is None else linear + self.offset
