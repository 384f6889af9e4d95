"""Write a file so that it is afterwards whole, or as it was."""

import os
import secrets
from contextlib import suppress
from pathlib import Path


def check_folder_of(path: Path, operation: str) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{operation}: there is no folder {path.parent}")


def write(path: Path, data: bytes, operation: str) -> None:
    check_folder_of(path, operation)
    draft = path.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        # The system's own error names the draft, which means nothing to the user.
        held = isinstance(error, PermissionError) and path.is_file()
        remedy = "close it in any program that has it open, or save" if held else "save"
        problem = f"{operation}: the file cannot be written ({error.strerror or error})"
        message = f"{problem}; {remedy} it somewhere else"
        raise type(error)(error.errno, message, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()
