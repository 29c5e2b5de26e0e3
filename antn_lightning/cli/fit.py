"""The `fit` command, and the run that it shares with `solve`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from antn_lightning.cli.output import print_result
from antn_lightning.cli.request import Request
from antn_lightning.errors import InputError, Interrupted
from antn_lightning.launch import current_launch
from antn_lightning.progress import is_first_rank, log


class Unfinished(Interrupted):
    """A signal stopped a run that had begun in this folder, and that can go on there."""

    def __init__(self, number: int, folder: Path) -> None:
        super().__init__(number)
        self.folder = folder


def run(args: Sequence[str]) -> None:
    request = Request.from_args(args, may_dry_run=True)
    if not request.values and not request.flags:
        raise InputError("fit needs a config. Try --config conf/vmc_4x4.yaml.")
    try:
        fit(request, print_result)
    except Unfinished as stop:
        log.info(f"to continue, run it again with --trainer.default_root_dir={stop.folder}")
        raise


def fit(request: Request, show: Callable[..., None] = lambda *_: None) -> dict[str, Any]:
    """Train and measure in the run folder, going on from what it holds, and return the result.

    `show` gets the arguments of `print_result` before W&B ends, which can take minutes. A dry
    run, and any rank but the first, returns an empty result.
    """
    # A bad file has been reported by now, before PyTorch loads.
    from antn_lightning.checkpoint import LAST, PREVIOUS, find_checkpoint
    from antn_lightning.cli.session import Session
    from antn_lightning.formats.records import read_json
    from antn_lightning.runs.measurement import MeasurementFile
    from antn_lightning.runs.recorder import Recorder
    from antn_lightning.runs.wandb_logger import Dashboard
    from antn_lightning.training.identity import identity_of, require_same_run

    session = Session(request)
    module, data, max_steps = session.model, session.datamodule, session.config["trainer.max_steps"]
    data.require_room(module)
    if request.is_dry_run:
        session.dry_run(module.outline(data, max_steps))
        return {}
    session.introduce()
    with session.run_folder(request.name or "run") as folder:
        record = folder.path / "result.json"
        if is_first_rank():
            folder.claim(identity_of(module))
        resume: Path | None = None
        if source := folder.path if folder.has_checkpoint else session.config["ckpt_path"]:
            resume, checkpoint = find_checkpoint(source)
            require_same_run(module, checkpoint, with_shapes=False)
            if "loops" not in checkpoint:
                raise InputError(f"{resume} holds no training to continue. Use transfer.source.")
            if module.can_continue(checkpoint):
                log.info(f"continuing from step {checkpoint['antn']['steps']} of {resume}")
            else:
                resume = None
        if is_first_rank():
            if folder.has_checkpoint and (result := folder.saved_result(session.resolved())):
                is_current = result.get("steps") == checkpoint["antn"]["steps"]
                is_alone = current_launch().n_ranks == 1  # or other ranks would wait for this one
                if is_current and module.is_trained(checkpoint, max_steps) and is_alone:
                    log.info("this run is finished. Raise trainer.max_steps to extend it.")
                    show(module.result_lines(result), result, record)
                    return result
            folder.set_aside("result.json")  # first, so that it never stands beside new settings
            folder.write_config(session.config_text())
            if folder.has_checkpoint and resume != folder.path / LAST:
                folder.set_aside(LAST)  # it is damaged or outdated, and must not be resumed
            if resume is None:
                folder.set_aside(PREVIOUS)

        dashboard = Dashboard(
            session.config_init["wandb"], folder, session.resolved(), module.metric
        )
        every_seconds = session.config_init["checkpoints"].every_seconds
        recorder, sums = Recorder(folder, every_seconds), MeasurementFile(folder, every_seconds)
        status = 1
        try:
            with session.running(folder, recorder, sums, dashboard=dashboard) as trainer:
                module.run(trainer, data, resume)
                result = session.measure(trainer)
            if trainer.is_global_zero:
                module.write_files(folder.path)
                folder.write_json("result.json", result)
                sums.remove()
                show(module.result_lines(result), result, record)
                dashboard.summarise(result)
                dashboard.show_figures(_figures)
            status = 0
            return read_json(record) if trainer.is_global_zero else {}
        except Interrupted as stop:
            raise Unfinished(stop.number, folder.path) from None
        finally:
            dashboard.finish(status)


def _figures(folder: Path) -> dict[str, Any]:
    from antn_lightning.report import run_figures  # matplotlib loads only if W&B wants them

    return run_figures(folder)
