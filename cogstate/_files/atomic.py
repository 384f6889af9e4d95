"""Write files so that an interruption leaves the earlier ones whole."""

import os
import secrets
from collections.abc import Mapping
from pathlib import Path


def publish(files: Mapping[Path, str]) -> None:
    """Write each file's text under a hidden name, and only then rename them all into place."""
    drafts = {path: path.with_name(f".{secrets.token_hex(6)}.partial") for path in files}
    try:
        for path, text in files.items():
            if path.is_dir():
                raise IsADirectoryError(0, "it is a folder", str(path))
            path.parent.mkdir(parents=True, exist_ok=True)
            with drafts[path].open("x", encoding="utf-8", errors="replace", newline="") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            if draft.exists():
                draft.unlink()


def check_folder(folder: Path) -> None:
    """Refuse, before any long work, a folder that cannot take the results."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ValueError(f"{existing} is not a folder that can be written to; choose another --out")
