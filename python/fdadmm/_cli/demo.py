"""`fdadmm demo`."""

import typer


def demo() -> None:
    """Fit the diabetes data split among four agents on a ring, and compare with scikit-learn."""
    import numpy as np
    from sklearn.datasets import load_diabetes
    from sklearn.linear_model import ElasticNet

    from fdadmm import FeaturePartitionedRegressor

    data = load_diabetes(scaled=False)
    owners = {"registry": [0, 1], "clinic": [2, 3], "lipid lab": [4, 5, 6], "blood lab": [7, 8, 9]}
    model = FeaturePartitionedRegressor(alpha=0.1, partition=owners, graph="ring", precompute=False)
    model.fit(data.data, data.target)
    reference = ElasticNet(alpha=0.1, tol=1e-12, max_iter=100_000).fit(data.data, data.target)

    typer.echo(f"Elastic net on the diabetes data: {len(data.target)} rows, four agents on a ring\n")
    for agent, coefficients in model.coef_blocks_.items():
        cells = (f"{data.feature_names[j]:>4} {x:8.4f}" for j, x in zip(owners[agent], coefficients, strict=True))
        typer.echo(f"  {agent:<10}" + "  ".join(cells))
    distance = np.linalg.norm(model.coef_ - reference.coef_) / np.linalg.norm(reference.coef_)
    typer.echo(f"  intercept {model.intercept_:13.4f}\n")
    typer.echo(f"{model.n_iter_} rounds, {model.history_.bytes.sum():,} bytes sent")
    typer.echo(f"Relative distance to scikit-learn's ElasticNet: {distance:.1e}")
