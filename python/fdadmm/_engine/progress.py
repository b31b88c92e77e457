"""The progress bar."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(shown: bool, total: int | None = None, unit: str = "rounds") -> Iterator[Callable[..., None] | None]:
    if not shown:
        yield None
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="IProgress not found")  # the text bar works in Jupyter too
        from tqdm.auto import tqdm

    with tqdm(total=total, desc="fdadmm", unit=f" {unit}") as bar:

        def show(number: int, residual: float | None = None) -> None:
            bar.set_postfix_str("" if residual is None else f"residual {residual:.1e}", refresh=False)
            bar.update(number - bar.n)

        yield show
