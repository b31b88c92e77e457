"""The prox of a loss that differs from row to row, from its values on whole vectors."""

import numpy as np

from fdadmm._problem.checks import Floats
from fdadmm._problem.custom.probing import Entrywise, UserFunction


class Search:
    """Solves ``z + step * slope(z) = point`` in all entries at once, starting from the last answer.

    The slope is a central difference, which is the exact slope of a slightly smoothed loss.
    """

    def __init__(self, function: UserFunction, entrywise: Entrywise, scale: float) -> None:
        self.function, self.entrywise, self.width = function, entrywise, 2e-6 * scale
        self.inside = np.full(function.size, np.nan)
        for probe in [np.zeros(function.size), *function.probes(scale)]:
            self.inside = np.where(np.isnan(self.inside) & np.isfinite(entrywise(probe)), probe, self.inside)
        if np.isnan(self.inside).any():
            function.refuse_without_prox(f"is infinite in row {np.isnan(self.inside).argmax()} wherever it was tried")
        self.last = self.inside

    def slope(self, at: Floats) -> Floats:
        if self.function.given_subgradient and np.isfinite(self.entrywise(at)).all():
            return np.asarray(self.function.subgradient(at))
        with np.errstate(invalid="ignore", over="ignore"):
            width = self.width + 1e-10 * np.abs(at)
            slopes = (self.entrywise(at + width) - self.entrywise(at - width)) / (2 * width)
        return np.where(np.isnan(slopes), np.copysign(np.inf, at - self.inside), slopes)

    def __call__(self, point: Floats, step: float) -> Floats:
        def excess(at: Floats) -> Floats:
            return at - point + step * self.slope(at)

        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            # The curve rises at least as fast as the diagonal, so one step along that crosses the root.
            near, at_near = self.last, excess(self.last)
            safe = np.where(at_near > 0, np.minimum(point, self.inside), np.maximum(point, self.inside))
            far = np.where(np.isfinite(at_near), near - at_near, safe)
            at_far, span = excess(far), np.inf
            # If it has not crossed after all, only rounding keeps it from the root.
            near = np.where(np.isfinite(at_near) & ((at_far > 0) == (at_near > 0)), far, near)
            # The Illinois method, with a halving wherever three steps have not halved the bracket.
            for attempt in range(1, 200):
                width = np.abs(far - near)
                tolerance = 1e-5 * self.width + 1e-9 * np.abs(far - point) + 1e-15 * np.abs(point)
                done = np.minimum(width, np.abs(at_far)) <= tolerance
                if done.all():
                    break
                trusted = np.isfinite(at_far - at_near) & (at_far != at_near)
                if attempt % 3 == 0:
                    trusted, span = trusted & (width <= span / 2), width
                secant = far - at_far / (at_far - at_near) * (far - near)  # in this order, nothing overflows
                guess = np.where(done, far, np.where(trusted, secant, (far + near) / 2))
                at_guess = excess(guess)
                crossed = (at_guess > 0) != (at_far > 0)
                near, at_near = np.where(crossed, far, near), np.where(crossed, at_far, at_near / 2)
                far, at_far = guess, at_guess
        self.last = np.where(np.isfinite(at_far), far, near)
        return self.last
