"""What ended each stage of a budget, and why one was left out: in the log and in the plan."""

from typing import Any, Literal

from antn_lightning.progress import log

Ending = Literal["convergence", "time", "cap", "callback"]
_WORDS = {"cap": "its cap", "callback": "a callback"}


def ended(plan: dict[str, Any], stage: str, ending: Ending, outcome: str) -> None:
    """`outcome` says how far the stage came."""
    plan[f"{stage}_ended_by"] = ending
    plan.pop(f"{stage}_left_out", None)
    log.info(f"{stage}: {outcome}, ended by {_WORDS.get(ending, ending)}")


def left_out(plan: dict[str, Any], stage: str, reason: str) -> None:
    plan[f"{stage}_left_out"] = reason
    log.info(f"no {stage}: {reason}")
