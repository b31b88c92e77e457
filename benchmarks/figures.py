"""Draws the paper's twelve panels and writes their tables. An argument is the number of trials."""

import sys
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from experiments import DEFAULT, PLAIN, Curves, Scenario, measure, panels
from harness import DOCS, write_table
from joblib import Parallel, delayed
from matplotlib.lines import Line2D

#: Okabe and Ito's palette, whose colours stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
STYLES = ("--", "-", "-.", (0, (4, 1, 1, 1, 1, 1)), (0, (6, 2)), (0, (2, 1)))
OPTIMUM = "centralized optimum"


def measure_all(trials: int) -> dict[Scenario, Curves]:
    scenarios = {scenario: None for panel in panels().values() for scenario in panel.values()}
    ordered = sorted(scenarios, key=lambda each: (each.model != "ridge", -each.width * each.agents))
    return dict(
        zip(ordered, Parallel(-1, batch_size=1)(delayed(measure)(each, trials) for each in ordered), strict=True)
    )


def draw_panel(ax: Any, title: str, shown: dict[str, Curves]) -> None:
    """Colour tells scenarios apart if there are several, and else methods."""
    for number, curves in enumerate(shown.values()):
        for at, (name, values) in enumerate(curves.misalignment.items()):
            colour = COLOURS[number if len(shown) > 1 else at]
            ax.loglog(np.arange(1, len(values) + 1), values, color=colour, linestyle=STYLES[at], label=name)
        ax.axhline(curves.optimum, color=colour if len(shown) > 1 else "black", linestyle=":", label=OPTIMUM)
    if len(shown) > 1:
        keys = [
            Line2D([], [], color=colour, linewidth=5, label=label)
            for label, colour in zip(shown, COLOURS, strict=False)
        ]
        keys += [
            Line2D([], [], color="black", linestyle=s, label=n)
            for n, s in ((PLAIN, "--"), (DEFAULT, "-"), (OPTIMUM, ":"))
        ]
        ax.legend(handles=keys, fontsize=7.5, loc="upper right", ncols=2)
    else:
        ax.legend(fontsize=7.5, loc="upper right", ncols=2, handlelength=3.5)
    ax.set(title=title, xlabel="round", ylabel="misalignment", ylim=(min(c.optimum for c in shown.values()) / 2, 200))
    ax.grid(alpha=0.25)


def draw_figures(measured: dict[Scenario, Curves]) -> dict[str, Any]:
    figures, every = {}, iter(panels().items())
    for model in ("elastic net", "ridge", "lasso"):
        figures[model], axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
        figures[model].suptitle(model.capitalize())
        for ax, (title, panel) in zip(axes.flat, every, strict=False):
            draw_panel(ax, title, {label: measured[scenario] for label, scenario in panel.items()})
    return figures


def write_tables(measured: dict[Scenario, Curves]) -> None:
    def rounds(curves: Curves, name: str) -> str:
        arrival = curves.arrival(name)
        step = f" (×{curves.steps[name]:.2g})" if name in curves.steps else ""
        return (f"{arrival:,}" if np.isfinite(arrival) else f"over {len(curves.distance[name]):,}") + step

    every = [(label or title, measured[each]) for title, panel in panels().items() for label, each in panel.items()]
    own = [
        [
            label,
            rounds(c, PLAIN),
            rounds(c, DEFAULT),
            f"{c.optimum:.1e}",
            *(f"{d[-1]:.0e}" for d in c.distance.values()),
        ]
        for label, c in every[:16]
    ]
    header = [
        "scenario",
        "plain round",
        "default",
        "optimum's misalignment",
        "last distance, plain",
        "the same, default",
    ]
    write_table("experiments.md", "elastic", header, own)
    names = list(every[16][1].misalignment)
    rivals = [[label, *(rounds(c, name) if name in c.distance else "" for name in names)] for label, c in every[16:]]
    times = (np.mean([c.seconds_a_round[name] for _, c in every[16:20]]) for name in names)
    rivals.append(["microseconds a round, on the ridge problems", *(f"{1e6 * seconds:.0f}" for seconds in times)])
    write_table("experiments.md", "rivals", ["scenario", *names], rivals)


if __name__ == "__main__":
    results = measure_all(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
    (DOCS / "figures").mkdir(exist_ok=True)
    for name, figure in draw_figures(results).items():
        figure.savefig(DOCS / "figures" / f"{name.replace(' ', '-')}.png", dpi=100)
    write_tables(results)
