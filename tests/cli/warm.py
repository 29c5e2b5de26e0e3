"""What the fork server loads once, so that no process that it forks has to."""

import gc
import importlib
import pkgutil

gc.disable()

import cli.commands  # noqa: E402, F401
from conftest import sweep_in_budgets  # noqa: E402

import antn_lightning  # noqa: E402

for module in pkgutil.walk_packages(antn_lightning.__path__, "antn_lightning."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
for name in ("pytest", "torch._dynamo", "torch.distributed.run"):
    importlib.import_module(name)
for config in (cli.commands.VMC, cli.commands.STATE):
    cli.commands.printed_config("fit", "--config", str(config))
sweep_in_budgets()

gc.freeze()
gc.enable()
