"""What the command line prints."""

import logging
import warnings
from collections.abc import Mapping
from typing import Any

from antn_lightning.progress import is_first_rank, log, say

# Warnings from libraries about choices that are deliberate here.
_NOT_ACTIONABLE = (
    r".*LeafSpec.* is deprecated",
    r"(?s).*(instantiate_classes.* was deprecated|JsonargparseDeprecationWarning)",
    r".*The `srun` command is available",
    r".*GPU available but not used",
    r".*Using `DistributedSampler` with the dataloaders",
    r".*resuming from a checkpoint that ended before the epoch ended",
    r".*It is recommended to use `self.log\(",
    r".*callbacks used to create the checkpoint need to be added",
    r".*LightningCLI's args parameter",
    r".*is smaller than the logging interval",
    r".*Couldn't import `kahypar`",
    r".*Couldn't find `optuna`",
)
_SIGMAS = 5


class _AboveTheBar(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        if is_first_rank() or "memory" in record.getMessage():
            say(prefix + record.getMessage())


def set_up_output() -> None:
    """Show our messages, and hide those that a user can do nothing about."""
    if not log.handlers:
        log.addHandler(_AboveTheBar())
    log.setLevel(logging.INFO)
    for pattern in _NOT_ACTIONABLE:
        warnings.filterwarnings("ignore", pattern)


def quieten_lightning() -> None:
    """Keep Lightning's warnings and drop its tips. It sets its own level when imported."""
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)


def print_result(result: Mapping[str, Any], path: object) -> None:
    """Print the headline figures of result.json on standard output."""
    from antn_lightning.estimators.statistics import with_error

    def per_site(key: str) -> str:
        total, error, n = result[key], result.get(f"{key}_error"), result["n_sites"]
        if not error:
            return f"{total:.6f}   per site {total / n:.6f}"
        return f"{with_error(total, error)}   per site {with_error(total / n, error / n)}"

    rows = []
    if "fidelity" in result:
        error = result["fidelity_error"]
        rows.append(
            (
                "fidelity",
                with_error(result["fidelity"], error) if error else f"{result['fidelity']:.6f}",
            )
        )
    else:
        rows.append(("energy", per_site("energy")))
        if "lanczos_energy" in result:
            rows.append(("after Lanczos", per_site("lanczos_energy")))
        if reference := result.get("reference_energy"):
            excess = result["energy"] - reference
            rows.append((result["reference_kind"], per_site("reference_energy")))
            rows.append(("relative error", f"{excess / abs(reference):.4%}"))
            allowance = _SIGMAS * result["energy_error"] + 1e-9 * abs(reference)
            if result["reference_kind"] == "exact" and excess < -allowance:
                log.warning(
                    "the energy is below the exact one by more than its error allows. Do not use "
                    "it: measure again with a larger data.test_size, and report it if it stays."
                )
        if result.get("v_score") is not None:
            rows.append(("V-score", f"{result['v_score']:.2e}"))
    observables = result.get("observables", {})
    for name, entry in (observables | observables.get("operators", {})).items():
        if isinstance(entry, dict) and isinstance(entry.get("mean"), float):
            rows.append((name, with_error(entry["mean"], entry["error"])))
    rows.append(("written to", str(path)))
    width = max(len(name) for name, _ in rows)
    print("\n".join(f"{name:<{width}}  {text}" for name, text in rows))
