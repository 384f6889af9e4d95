"""Write several files as one: afterwards all of them are new, or all are as they were."""

import os
import secrets
import shutil
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Make an error name the user's file, where the system's own names a draft."""
    try:
        yield
    except OSError as error:
        remedy = "write somewhere else"
        if isinstance(error, PermissionError) and os.path.isfile(path):
            remedy = f"close it in any program that has it open, such as Excel, or {remedy}"
        message = f"it cannot be written ({error.strerror or error}); {remedy}"
        raise type(error)(error.errno, message, os.fspath(path)) from None


def _remove(path: Path) -> None:
    """Remove a file of our own, without hiding the error that may be on its way."""
    with suppress(OSError):
        try:
            path.unlink()
        except PermissionError:  # Windows keeps a read-only file, and so the copy of one.
            path.chmod(stat.S_IWRITE)
            path.unlink()


def _put_back(path: Path, copy: Path | None) -> None:
    if copy is None:
        path.unlink()
        return
    try:
        copy.replace(path)
    except (OSError, KeyboardInterrupt):
        # A file that cannot be renamed over can often still be written to.
        if os.path.lexists(copy):
            shutil.copy2(copy, path, follow_symlinks=False)


def _swap(drafts: dict[Path, Path], copies: dict[Path, Path]) -> None:
    """Rename every draft into place, or undo it. A copy that is still needed leaves `copies`."""
    try:
        for path, draft in drafts.items():
            with _naming(path):
                draft.replace(path)
    except BaseException as error:
        # The disk is asked, since an interruption can come between a rename and any note of it.
        replaced = [path for path, draft in drafts.items() if not draft.exists()]
        if len(replaced) == len(drafts):
            raise
        needed = {path: copies.pop(path, None) for path in replaced}
        stuck = []
        for path, copy in needed.items():
            try:
                _put_back(path, copy)
            except OSError:
                stuck.append(f"rename {copy} to {path}" if copy else f"remove {path}")
            else:
                if copy:
                    _remove(copy)
        if stuck:
            raise OSError(
                f"{str(error) or 'interrupted'}. The earlier files could not all be put back: "
                f"{'; '.join(stuck)}"
            ) from None
        raise


def publish(files: Mapping[Path, str]) -> None:
    """Write each file's text under a hidden name, and only then rename them all into place.

    The earlier files are copied first, so that they can be put back. They are not moved or linked
    aside: a move leaves a moment with no file, and Windows cannot remove a link to an open one.
    """
    drafts = {path: path.with_name(f".{secrets.token_hex(6)}.partial") for path in files}
    copies: dict[Path, Path] = {}
    try:
        for path, text in files.items():
            if path.is_dir():
                raise IsADirectoryError(0, "it is a folder", str(path))
            path.parent.mkdir(parents=True, exist_ok=True)
            with (
                _naming(path),
                drafts[path].open("x", encoding="utf-8", errors="replace", newline="") as file,
            ):
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        # Once the last file is replaced there is nothing to undo, so it needs no copy.
        for path in filter(os.path.lexists, list(files)[:-1]):
            # The name is in plain sight, for the user to find after a kill.
            copies[path] = path.with_name(f"{path.name}.{secrets.token_hex(3)}.earlier")
            with _naming(path):
                shutil.copy2(path, copies[path], follow_symlinks=False)
        _swap(drafts, copies)
    finally:
        for leftover in (*drafts.values(), *copies.values()):
            _remove(leftover)


def check_folder(folder: Path) -> None:
    """Refuse, before any long work, a folder that cannot take the results."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ValueError(f"{existing} is not a folder that can be written to; choose another --out")
