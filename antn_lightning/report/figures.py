"""Which figures a report has, and their captions."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from antn_lightning.errors import InputError
from antn_lightning.report.convergence import convergence, energy_variance, overlaid
from antn_lightning.report.labels import slug
from antn_lightning.report.maps import bond_energies, structure_factor
from antn_lightning.report.runs import Run, read_run
from antn_lightning.report.scans import scan_figures

# By the start of a figure's name.
_CAPTIONS = {
    "convergence": "Values during training; a band is one standard error. They are not the result, "
    "which is measured afterwards on fresh samples.",
    "energy_variance": "Energy against variance during training. An eigenstate has no variance.",
    "bond_energies": "The energy of each bond, coupling included. A bond across the boundary is a "
    "stub at each of its ends.",
    "structure_factor": "The spin structure factor: the Fourier transform of the correlations, "
    "per site.",
    "levels": "The levels of each sector, with one standard error. Levels that nearly coincide "
    "stand side by side.",
    "energy_vs": "Final energies, with one standard error.",
    "order_vs": "Squared order parameters, with one standard error.",
}


def run_figures(folder: str | Path) -> dict[str, Figure]:
    """Return, by name, the figures for which this run folder has the data."""
    folder = Path(folder)
    return figures_of(read_run(folder, folder.name))


def figures_of(run: Run) -> dict[str, Figure]:
    drawings = convergence, energy_variance, bond_energies, structure_factor
    try:
        return {draw.__name__: figure for draw in drawings if (figure := draw(run))}
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"the result of {run.name} cannot be drawn ({error!r}). If it was edited, restore it."
        ) from error


def comparison_figures(runs: Sequence[Run]) -> dict[str, Figure]:
    keys = dict.fromkeys(run.curve for run in runs)
    curves = {f"convergence_{slug(key)}".removesuffix("_energy_per_site"): key for key in keys}
    found = {name: figure for name, key in curves.items() if (figure := overlaid(runs, key))}
    return scan_figures(runs) | found


def caption(name: str) -> str:
    return next(text for start, text in _CAPTIONS.items() if name.startswith(start))
