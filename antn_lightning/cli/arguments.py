"""Plain options, for the commands that take no config."""

import argparse
import os
from pathlib import Path
from typing import NoReturn

from antn_lightning.errors import InputError


class Parser(argparse.ArgumentParser):
    def __init__(self, usage: str) -> None:
        super().__init__(usage=usage, add_help=False, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. Use {self.usage}.")


def path_of(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.expanduser(text))
