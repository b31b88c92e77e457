"""The peer of the confidential and sealed modes, which runs in an environment of its own: SecretFlow's spu with semi2k.

Its two parties and its dealer are simulated in one process, with all inputs shared. Prints the seconds as JSON.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from spu import libspu
from spu.utils.simulation import Simulator, sim_jax


def cost(function: Callable[..., Any], *inputs: Any) -> dict[str, float]:
    """The better of two runs."""
    secret = sim_jax(Simulator.simple(2, libspu.ProtocolKind.SEMI2K, libspu.FieldType.FM64), function)
    runs = []
    for _ in range(2):
        start = time.perf_counter(), time.process_time()
        result = secret(*inputs)
        runs.append((time.perf_counter() - start[0], time.process_time() - start[1]))
    wall, cpu = np.min(runs, axis=0).tolist()
    exact = np.asarray(function(*inputs))
    assert np.abs(result - exact).max() < 0.2 * np.abs(exact).max()
    return {"wall": wall, "cpu": cpu}


def gradient(X: Any, y: Any, x: Any) -> Any:
    return X.T @ (jax.nn.sigmoid(X @ x) - y)


def newton(X: Any, y: Any, x: Any) -> Any:
    """A logistic step, with as short an inverse as these data allow, and no search along it."""
    chances, eye = jax.nn.sigmoid(X @ x), np.eye(len(x))
    hessian = X.T @ ((chances * (1 - chances))[:, None] * X) * (1 / len(X))
    inverse = eye
    for _ in range(10):
        inverse = inverse @ (2 * eye - hessian @ inverse)
    return x - inverse @ (X.T @ (chances - y) * (1 / len(X)))


def main(path: str, *names: str) -> None:
    X, y, x = (np.load(path)[name] for name in ("X", "y", "x"))
    work = {"gram": (lambda X: X.T @ X, X), "gradient": (gradient, X, y, x), "newton": (newton, X, y, x)}
    print(json.dumps({name: cost(*work[name]) for name in names}))


if __name__ == "__main__":
    main(*sys.argv[1:])
