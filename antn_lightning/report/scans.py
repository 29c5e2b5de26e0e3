"""Results against the coupling that several runs scan."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from antn_lightning.report.labels import COUPLINGS, SCALARS, method_label, problem_label
from antn_lightning.report.runs import Run
from antn_lightning.report.style import COLOURS, MARKERS, WIDTH, legend_below, new_axes, new_figure

_SYMBOLS = {"j2": "$J_2$", "delta": r"$\Delta$", "hx": "$h_x$", "hz": "$h_z$", "j1": "$J_1$"}
_ORDERS = ("neel_order", "stripe_order", "dimer_order")

Series = dict[str, list[tuple[float, Run]]]


def scan_figures(runs: Sequence[Run]) -> dict[str, Figure]:
    """Return the energy and the order parameters against each coupling that varies."""
    runs = [run for run in runs if run.hamiltonian and run.value("energy_per_site") is not None]
    figures = {}
    for coupling in COUPLINGS:
        if series := _series(runs, coupling):
            figures[f"energy_vs_{coupling}"] = _energy(series, coupling)
            if order := _order(series, coupling):
                figures[f"order_vs_{coupling}"] = order
    return figures


def _series(runs: Sequence[Run], coupling: str) -> Series:
    """Group the runs by lattice, model and method, for the kinds of model that scan it."""
    values = defaultdict(set)
    for run in runs:
        values[problem_label(run, coupling)].add(getattr(run.hamiltonian, coupling))
    kinds = {_kind(run) for run in runs if len(values[problem_label(run, coupling)]) > 1}
    series: Series = {}
    for run in sorted(runs, key=lambda run: run.lattice.n_sites):
        if _kind(run) in kinds:
            seconds = run.value("budget_seconds")  # what it buys differs between couplings
            method = method_label(run) if seconds is None else f"A budget of {seconds:,.0f} s"
            name = f"{problem_label(run, coupling)}; {method}"
            series.setdefault(name, []).append((getattr(run.hamiltonian, coupling), run))
    return {name: sorted(points, key=lambda p: p[0]) for name, points in series.items()}


def _kind(run: Run) -> str:
    return run.record["hamiltonian"]["kind"]


def _energy(series: Series, coupling: str) -> Figure:
    title, labels = _title_and_labels(series)
    figure = new_figure(title or "Energy")
    axes = new_axes(figure, _SYMBOLS[coupling], "Energy per site $E/N$")
    entries, references = [], defaultdict(set)
    for k, (label, points) in enumerate(zip(labels, series.values(), strict=True)):
        rows = []
        for x, run in points:
            rows.append((x, run.value("energy_per_site"), run.value("energy_per_site_error") or 0))
            if (reference := run.per_site("reference_energy")) is not None:
                references[str(run.record.get("reference_kind"))].add((x, reference))
        entries.append((_draw(axes, rows, k), label))
    for (kind, known), marker in zip(references.items(), "x+1", strict=False):
        (marks,) = axes.plot(*zip(*known, strict=True), marker, color="black", ms=6, zorder=5)
        entries.append((marks, kind))
    legend_below(figure, entries)
    return figure


def _order(series: Series, coupling: str) -> Figure | None:
    runs = [run for points in series.values() for _, run in points]
    names = [n for n in _ORDERS if any(r.scalars.get(n, [None])[0] is not None for r in runs)]
    if not names:
        return None
    title, labels = _title_and_labels(series)
    figure = new_figure(title or "Order", max(WIDTH, 3.3 * len(names)), 3.2)
    entries = {}
    for panel, name in enumerate(names, 1):
        axes = new_axes(figure, _SYMBOLS[coupling], SCALARS[name], (1, len(names), panel))
        for k, (label, points) in enumerate(zip(labels, series.values(), strict=True)):
            found = [(x, *run.scalars.get(name, (None, None))) for x, run in points]
            if rows := [(x, mean, error or 0) for x, mean, error in found if mean is not None]:
                entries[k] = _draw(axes, rows, k), label
    legend_below(figure, list(entries.values()))
    return figure


def _title_and_labels(series: Series) -> tuple[str, list[str]]:
    """Move the problem, or else the method, to the title if all series share it."""
    problems, methods = zip(*(name.split("; ", 1) for name in series), strict=True)
    if len(set(problems)) == 1:
        return problems[0], list(methods)
    if len(set(methods)) == 1:
        return methods[0], list(problems)
    return "", list(series)


def _draw(axes: Axes, rows: Sequence[tuple[Any, Any, Any]], k: int) -> Any:
    """Draw (coupling, mean, error) rows as the k-th series."""
    x, means, errors = zip(*rows, strict=True)
    colour, marker = COLOURS[k % len(COLOURS)], MARKERS[k % len(MARKERS)]
    return axes.errorbar(x, means, errors, color=colour, marker=marker, ms=4, lw=1, capsize=2.5)
