"""Checked calls of a user's function, and a look at how it is built."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from fdadmm._problem.checks import Floats

Entrywise = Callable[[Floats], Floats]


class _Traced(np.ndarray[Any, Any]):
    """An array that notes each vector that is summed, which reveals the terms of a total."""

    sums: list[Floats]

    def __array_finalize__(self, source: Any) -> None:
        self.sums = getattr(source, "sums", [])

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        plain = [np.asarray(each) if isinstance(each, _Traced) else each for each in inputs]
        if "out" in options:
            options["out"] = tuple(np.asarray(each) for each in options["out"])
        if ufunc is np.add and method == "reduce":
            self.sums.append(np.array(plain[0], dtype=np.float64))
        elif ufunc is np.matmul and np.ndim(plain[0]) == np.ndim(plain[1]) == 1:
            self.sums.append(np.multiply(*plain))
        return self._follow(getattr(ufunc, method)(*plain, **options))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.dot and all(np.ndim(each) == 1 for each in arguments):
            return np.matmul(*arguments)
        return self._follow(super().__array_function__(function, types, arguments, options))

    def _follow(self, result: Any) -> Any:
        if isinstance(result, np.ndarray) and result.ndim:
            result = result.view(_Traced)
            result.sums = self.sums
        return result


@dataclass
class UserFunction:
    """A loss or a penalty on vectors of one length."""

    kind: str
    size: int
    value: Callable[..., Any]
    given_prox: Callable[..., Any] | None
    given_subgradient: Callable[..., Any] | None
    #: Subtracted from each entry's value, so that totals are counted from about their least.
    base: Floats | float = 0.0
    entrywise: Entrywise | None = field(default=None, repr=False)

    def call(self, at: Floats) -> Floats:
        """Return the total or the entries' values, which may be NaN."""
        with np.errstate(all="ignore"):
            result = self.value(at.copy())
        if isinstance(result, bool | np.bool_):  # PyProximal's indicators tell whether the point is inside
            return np.array(0.0 if result else np.inf)
        values = np.asarray(result)
        if values.dtype.kind not in "fiu":
            raise ValueError(f"the {self.kind} must return real numbers; got {result!r}")
        if values.shape not in ((), (1,), at.shape):
            raise ValueError(
                f"the {self.kind} returned shape {values.shape} for a vector of shape {at.shape}; "
                "it must return one value per entry, or their total"
            )
        return values.astype(np.float64, copy=False)

    def refuse_nan(self, at: object) -> NoReturn:
        raise ValueError(f"the {self.kind} returned NaN or -inf at {at}; return np.inf outside its domain")

    def refuse_concave(self, where: str) -> NoReturn:
        raise ValueError(f"the {self.kind} is not convex {where}; fdadmm finds the optimum of convex functions only")

    def refuse_without_prox(self, reason: str) -> NoReturn:
        module = "losses" if self.kind == "loss" else "penalties"
        raise ValueError(
            f"the {self.kind} {reason}, so it needs a prox. Pass fdadmm.{module}.Custom(value, prox=lambda v, step: "
            "...), where prox returns the z that minimizes step * value(z) + sum((z - v)**2) / 2, or a PyProximal "
            "operator."
        )

    def total(self, at: Floats, weights: Floats | None = None) -> float:
        """The value that the core sees. It is asked only at points of the domain, give or take rounding."""
        values = self.call(at) if weights is None or self.entrywise is None else self.entrywise(at)
        if weights is not None and values.shape == at.shape:
            total = float(weights[weights > 0] @ (values - self.base)[weights > 0])
        else:
            total = float(values.sum() - np.sum(self.base))
            total *= 1.0 if weights is None else float(weights.mean())
        if not total > -np.inf:
            self.refuse_nan(at)
        if total == np.inf and self.given_prox is None:
            self.refuse_without_prox("is infinite in places and is not a sum over entries")
        return 0.0 if total == np.inf else abs(total) if self.kind == "loss" else total

    def prox(self, point: Floats, step: float) -> Floats:
        assert self.given_prox is not None
        return self._vector("prox", self.given_prox(point, step))

    def subgradient(self, at: Floats) -> Floats | None:
        return self._vector("subgradient", self.given_subgradient(at)) if self.given_subgradient else None

    def _vector(self, name: str, result: Any) -> Floats:
        vector = np.asarray(result, dtype=np.float64)
        if vector.shape != (self.size,):
            raise ValueError(f"the {self.kind}'s {name} returned shape {vector.shape}, expected {(self.size,)}")
        if not np.isfinite(vector).all():
            raise ValueError(f"the {self.kind}'s {name} returned NaN or infinity")
        return vector

    def probes(self, scale: float) -> list[Floats]:
        """Random vectors of many sizes, some with one sign, so that a few lie in a narrow domain."""
        rng, sizes = np.random.default_rng(0), scale * np.array([1, 3, 0.3, 0.03, 1e-3, 1e-5, 30])
        vectors = [size * rng.uniform(-1, 1, self.size) for size in sizes]
        return vectors + [sign * size * rng.uniform(0.5, 1, self.size) for size in sizes for sign in (1, -1)]

    def find_entrywise(self, scale: float) -> Entrywise | None:
        """Return a function that gives each entry's own term, if the value is a sum of such terms."""
        probes = self.probes(scale)
        results = [self.call(probe) for probe in probes]
        candidate = self.call if results[0].shape == (self.size,) else self._trace(probes, results)
        if candidate is None:
            return None
        # An entry's term must not change with the other entries.
        mask = np.random.default_rng(1).permutation(self.size) % 2 == 0
        for first, second in pairwise(probes[:8]):
            expected = np.where(mask, candidate(first), candidate(second))
            if not np.allclose(candidate(np.where(mask, first, second)), expected, 1e-9, 0, equal_nan=True):
                return None
        return candidate

    def _trace(self, probes: list[Floats], results: list[Floats]) -> Entrywise | None:
        """Find the total as a linear combination of the vectors that the function sums."""

        def summed(at: Floats) -> list[Floats]:
            traced = at.copy().view(_Traced)
            traced.sums = []
            with np.errstate(all="ignore"):
                self.value(traced)
            return [terms for terms in traced.sums if terms.shape == at.shape]

        finite = [(probe, result.item()) for probe, result in zip(probes, results, strict=True) if np.isfinite(result)]
        try:
            sums = np.array([[1.0, *(terms.sum() for terms in summed(probe))] for probe, _ in finite])
        except Exception:  # it ran on plain arrays, so only the tracing is at fault
            return None
        if sums.ndim != 2 or not 1 < sums.shape[1] < len(finite) - 1 or not np.isfinite(sums).all():
            return None
        totals, sizes = np.array([total for _, total in finite]), np.abs(sums[:, 1:]).sum(axis=1) + 1e-300
        system = sums / sizes[:, None]
        norms = np.abs(system).max(axis=0) + 1e-300
        factors = np.linalg.lstsq(system / norms, totals / sizes, rcond=None)[0] / norms
        if not np.allclose(sums @ factors, totals, 1e-9, 0):
            return None

        def entrywise(at: Floats) -> Floats:
            terms = summed(at)
            if len(terms) != len(factors) - 1:  # it left early, as at the edge of a domain
                return np.full(len(at), self.call(at).item() / len(at))
            with np.errstate(all="ignore"):
                return np.asarray(factors[0] / len(at) + sum(map(np.multiply, factors[1:], terms)))

        # A sum may also feed a test, such as that of a ball, which no combination of the sums can follow.
        checks = probes + [size * probes[0] for size in np.geomspace(1e-4, 1e6, 21)]
        with np.errstate(all="ignore"):
            agrees = all(
                np.isclose(entrywise(at).sum(), self.call(at).item(), 1e-8, 0, equal_nan=True) for at in checks
            )
        return entrywise if agrees else None

    def find_uniform(self, scale: float) -> Entrywise | None:
        """Return the one function of a number that the value applies to every entry, for any number of points."""
        if self.entrywise:
            return self._uniform_entries(self.entrywise, scale)

        def of_constants(points: Floats) -> Floats:
            return np.array([self.call(np.full(self.size, point)).sum() / self.size for point in points])

        rng, tested = np.random.default_rng(2), 0
        mixed = [(probe[:3], rng.permutation(self.size) % min(3, self.size)) for probe in self.probes(scale)]
        # One entry that stands out tells a ball from a box.
        lone = (np.arange(self.size) == self.size // 2).astype(np.intp)
        sizes = scale * np.geomspace(1e-4, 1e4, 60)
        for levels, picks in mixed + [(np.array([0, sign * size]), lone) for size in sizes for sign in (1, -1)]:
            expected, found = of_constants(levels)[picks].sum(), self.call(levels[picks]).sum()
            if not np.isclose(found, expected, 1e-9, 0, equal_nan=True):
                return None
            tested += bool(np.isfinite(found))
        return of_constants if tested else None

    def _uniform_entries(self, entrywise: Entrywise, scale: float) -> Entrywise | None:
        for probe in self.probes(scale):
            if not np.allclose(entrywise(np.roll(probe, 1)), np.roll(entrywise(probe), 1), 1e-11, 0, equal_nan=True):
                return None

        def in_batches(points: Floats) -> Floats:
            padded = np.resize(points, (-(-len(points) // self.size), self.size))
            return np.concatenate([entrywise(batch) for batch in padded])[: len(points)]

        return in_batches

    def is_tied_to_entries(self, fewer: int) -> bool:
        """Whether the entries' terms differ, or the function fails on a shorter vector than its own."""
        entrywise = self.find_entrywise(1.0)
        if entrywise and not self._uniform_entries(entrywise, 1.0):
            return True
        shorter = replace(self, size=fewer)
        probe = shorter.probes(1.0)[0]
        try:
            shorter.call(probe)
            if self.given_prox:
                shorter.prox(probe, 1.0)
        except Exception:  # it ran on all entries, so only the length is at fault
            return True
        return False

    def require_convex(self, scale: float) -> None:
        """Look at the midpoints of a few chords."""
        probes = self.probes(scale)
        for first, second in [*pairwise(probes), *((probe, 0 * probe) for probe in probes)]:
            a, b, middle = (self.call(at) for at in (first, second, (first + second) / 2))
            if np.isnan(a).any():
                self.refuse_nan(first)
            if self.entrywise is None:
                a, b, middle = a.sum(), b.sum(), middle.sum()
            with np.errstate(invalid="ignore"):
                if np.any(middle > (a + b) / 2 + 1e-7 * (np.abs(a) + np.abs(b)) + 1e-13):
                    self.refuse_concave("(it rises above one of its chords)")
