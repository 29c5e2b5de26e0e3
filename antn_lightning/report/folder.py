"""The output folder. A list of checksums tells a report's own files from anyone else's."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

from antn_lightning.errors import InputError
from antn_lightning.files import write_atomically, writing

_MANIFEST = ".antn-report.json"


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Replace an earlier report by these files, or refuse before anything is written."""
    with writing(folder):
        if any(path.exists() and not path.is_dir() for path in (folder, *folder.parents)):
            raise InputError(f"{folder} is a file, or inside one. Give --output a folder.")
        present = {path.name: path for path in folder.iterdir()} if folder.exists() else {}
        known = _read_manifest(present[_MANIFEST]) if _MANIFEST in present else set()
        own = {
            name
            for name in present.keys() & {name for name, _ in known}
            if present[name].is_file() and (name, _digest(present[name].read_bytes())) in known
        }
        if foreign := sorted(files.keys() & present.keys() - own):
            raise _in_the_way(folder / foreign[0])
        new = {(name, _digest(content)) for name, content in files.items()}
        # Both versions are listed meanwhile, so that an interrupted report can be run again.
        write_atomically(folder / _MANIFEST, json.dumps(sorted(known | new)))
        for name, content in files.items():
            write_atomically(folder / name, content)
        for name in own - files.keys():
            present[name].unlink()
        write_atomically(folder / _MANIFEST, json.dumps(sorted(new)))


def _read_manifest(path: Path) -> set[tuple[str, str]]:
    try:
        return {(str(name), str(digest)) for name, digest in json.loads(path.read_bytes())}
    except (ValueError, TypeError):
        raise _in_the_way(path) from None


def _in_the_way(path: Path) -> InputError:
    return InputError(
        f"{path} was not written by report, or has been changed since. Move it away, or choose "
        "another --output."
    )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
