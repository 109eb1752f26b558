"""Draw the pictures of the README and the manual: ``python -m validation.overview``."""

import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import epiuq
from epiuq.study.reading import read_study
from epiuq.study.running import DEFAULT_STUDY

DOCS = Path(__file__).parents[1] / "docs"


def draw_overview() -> None:
    with tempfile.TemporaryDirectory() as folder:
        results = epiuq.run_study(DEFAULT_STUDY, folder)
    data = read_study(DEFAULT_STUDY).data
    figure = Figure(figsize=(12.5, 3.5), layout="constrained")
    titles = ("What happens next?", "What should we measure?", "Will one case fade out?")
    left, middle, right = (
        panel.add_subplot() for panel in figure.subfigures(1, 3, width_ratios=(1.1, 1.1, 1))
    )
    for ax, title in zip((left, middle, right), titles):
        ax.figure.suptitle(title, fontweight="bold")
    epiuq.plots.fan(results["past"], "hbv_acute", ax=left)
    epiuq.plots.fan(results["forecast"], "hbv_acute", data=data, ax=left)
    epiuq.plots.shapley(results["measure_next"], pathogen="hbv", ax=middle)
    simulated = results["extinction_over_time"]
    theory = simulated[["theory"]].rename(theory="probability")
    epiuq.plots.extinction(simulated, theory, pathogen="hbv", ax=right)
    figure.savefig(DOCS / "overview.png", dpi=100)


def draw_diagrams() -> None:
    for page in (DOCS / "models").glob("*.md"):
        ax = epiuq.plots.diagram(epiuq.load(page.stem))
        ax.figure.savefig(page.with_suffix(".png"), dpi=110)


if __name__ == "__main__":
    draw_overview()
    draw_diagrams()
