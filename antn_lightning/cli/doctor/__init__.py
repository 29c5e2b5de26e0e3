"""The `doctor` command: is this machine ready for a run?"""

import logging
from collections.abc import Callable, Sequence
from functools import partial

from antn_lightning import signals
from antn_lightning.cli.doctor import surroundings
from antn_lightning.cli.request import Request
from antn_lightning.errors import InputError, RunError
from antn_lightning.progress import is_first_rank, log


def run(args: Sequence[str]) -> None:
    request, failed = Request.from_args(args), []
    if request.flags:
        raise InputError(f"doctor takes no {min(request.flags)}. Use it with fit.")
    log.setLevel(logging.WARNING)

    def check(name: str, find: Callable[[], str], remedy: str = surroundings.REINSTALL) -> bool:
        """Print what `find` returns or raises. Our own errors name their remedy themselves."""
        try:
            verdict, text = "ok", find()
        except (InputError, RunError) as error:
            verdict, text = "FAILED", str(error)
        except Exception as error:
            verdict, text = "FAILED", f"{' '.join(repr(error).split())[:300]}. {remedy}"
        signals.safe_point()
        failed.extend([name] * (verdict != "ok"))
        if is_first_rank() or verdict != "ok":
            print(f"{verdict:<7}{name:<11}{text}", flush=True)
        return verdict == "ok"

    if check("versions", surroundings.versions):
        _check_the_rest(request, check)
    if failed:
        raise RunError(f"this machine is not ready: see {', '.join(failed)} above.")
    if is_first_rank():
        print("This machine is ready.")


def _check_the_rest(request: Request, check: Callable[..., bool]) -> None:
    from antn_lightning.cli.doctor import estimate, trials

    machine = trials.Machine(request)
    has_devices = check("devices", machine.find_devices, "Check the driver with nvidia-smi.")
    if is_first_rank():
        check("resources", surroundings.resources)
        check("run folder", partial(surroundings.run_folder, request), "Choose another folder.")
        check("W&B", partial(surroundings.dashboard, request), surroundings.WITHOUT_WANDB)
        for device in machine.devices:
            check(str(device), partial(machine.take_steps, device))
        if request.get("model") is not None and has_devices:
            forecast = partial(estimate.forecast, request, machine.devices[-1], machine.n_ranks)
            check("estimate", forecast, "Use a smaller ansatz or data.batch_size.")
    if has_devices:
        check("ranks", machine.sum_across_ranks, trials.RANKS_REMEDY)
