"""What the estimators' docstrings have in common."""

import re
from collections.abc import Container

_PARAMETERS = """
    l1_ratio : float, default=0.5
        The L1 share of the penalty named ``"elasticnet"``.
    partition : None, int, list or dict, default=None
        Who holds which columns: up to 4 even blocks; that many even blocks; or for each agent its columns, as indices,
        a slice or names. A dict names the agents. Leave it at None when ``X`` is a dict of blocks.
    graph : str, edge list, adjacency matrix, NetworkX graph or Graph, default="complete"
        Who talks to whom: ``"complete"``, ``"ring"``, ``"line"``, ``"star"``, ``"random"``, or the links themselves.
    label_holder : agent or None, default=None
        The one agent that has ``y``. With None, every agent has it.
    fit_intercept : bool, default=True
        Fit an intercept, which is not penalized.
    solver : "auto", "admm" or "newton", default="auto"
        ``"auto"`` chooses by the data's shape, the loss and the penalty, and changes to the other solver if the first
        falls far behind. It is ADMM if one of the next three parameters is given.
    rho : float or "auto", default="auto"
        ADMM's pull between neighbours, on the scale of the summed loss.
    bcd_iter : int or "auto", default="auto"
        ADMM's sweeps of block coordinate descent a round. ``"auto"`` takes a step that needs no inner loop.
    accelerate : bool, default=True
        Let ADMM extrapolate from past rounds.
    tol : float, default=1e-5
        The relative residual at which to stop. 0 runs exactly ``max_iter`` rounds.
    max_iter : int, default=50000
        The most rounds.
    warm_start : bool, default=False
        Start from the last fit.
    precompute : bool or "auto", default="auto"
        For a squared loss on tall data, run ADMM's rounds on a triangular factor of the pooled columns.
    n_jobs : int or None, default=None
        The number of threads: None is 1, and -1 is all that a container's quota, joblib and ``OMP_NUM_THREADS``
        allow. The result does not depend on it.
    verbose : int, default=0
        Show a progress bar.
    callback : callable or None, default=None
        Called with a :class:`Round` after each round. It stops the fit by returning True.
    random_state : int, RandomState or None, default=None
        Draws the ``"random"`` graph.
""".strip()

_ATTRIBUTES = """
    coef_blocks_ : dict
        Each agent's part of ``coef_``, by name. Unnamed agents are 0, 1, ...
    solver_ : "admm" or "newton"
        The solver that ran last.
    n_iter_ : int
        The rounds, each of which is one exchange of vectors.
    converged_ : bool
        Whether the tolerance was reached.
    history_ : History
        The residuals, rho and bytes of each round.
    graph_ : Graph
        The graph that was used.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Set if the columns had names.
""".strip()


def completed(docstring: str, names: Container[str]) -> str:
    """With those of the common parameters that are among the `names`."""
    entries = re.split(r"\n    (?=\w)", _PARAMETERS)
    own = "\n    ".join(entry for entry in entries if entry.split()[0] in names)
    return docstring.replace("{parameters}", own).replace("{attributes}", _ATTRIBUTES)
