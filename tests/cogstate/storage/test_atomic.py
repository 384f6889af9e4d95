"""Output files that cannot be replaced, and interruptions while they are."""

import errno
import itertools
import os
import shutil
import signal
from pathlib import Path

import pytest

import cogstate as cs
import setlib as sl
from cogstate._cli.main import main
from cogstate._report.results import study_table
from cogstate._storage.atomic import publish
from tests.cogstate.conftest import READING

NAMES = ["estimates.csv", "predictions.csv", "summary.json", "report.html"]
EARLIER = {name: f"earlier {name}" for name in NAMES}
NEW = dict.fromkeys(NAMES, "new")
replace = os.replace


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def fill(folder, texts):
    for name, text in texts.items():
        (folder / name).write_text(text)


def publish_new(folder):
    publish({folder / name: text for name, text in NEW.items()})


def refusal(source, target):
    return PermissionError(errno.EACCES, "Access is denied", str(source), None, str(target))


def hold(monkeypatch, name):
    """Refuse to rename a file or to rename over it, as Windows does while Excel has it open."""

    def unless_held(source, target):
        if name in (Path(source).name, Path(target).name):
            raise refusal(source, target)
        replace(source, target)

    monkeypatch.setattr(os, "replace", unless_held)


def fail_after_one_rename(monkeypatch, error):
    calls = itertools.count()

    def once(source, target):
        if next(calls):
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", once)


def test_success_leaves_only_the_new_files(tmp_path):
    fill(tmp_path, EARLIER)
    publish_new(tmp_path)
    assert contents(tmp_path) == NEW


@pytest.mark.parametrize("held", NAMES)
@pytest.mark.parametrize("alone", [False, True])
def test_a_held_file_is_named_and_all_stay_as_they_were(tmp_path, monkeypatch, held, alone):
    earlier = {held: "earlier"} if alone else EARLIER
    fill(tmp_path, earlier)
    hold(monkeypatch, held)
    with pytest.raises(PermissionError, match="close it in any program") as caught:
        publish_new(tmp_path)
    assert caught.value.filename == str(tmp_path / held)
    assert ".partial" not in str(caught.value)
    assert contents(tmp_path) == earlier


@pytest.mark.parametrize("interruption", [KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize("moment", range(2 * len(NAMES)))
def test_an_interruption_at_any_rename_leaves_no_mix(tmp_path, monkeypatch, interruption, moment):
    fill(tmp_path, EARLIER)
    moments = itertools.count()

    def interrupted(source, target):
        if next(moments) == moment:
            raise interruption
        replace(source, target)
        if next(moments) == moment:
            raise interruption

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(interruption):
        publish_new(tmp_path)
    assert contents(tmp_path) == (NEW if moment == 2 * len(NAMES) - 1 else EARLIER)


@pytest.mark.parametrize("error", [refusal("a", "b"), KeyboardInterrupt()])
def test_files_are_put_back_even_if_renaming_goes_on_failing(tmp_path, monkeypatch, error):
    fill(tmp_path, EARLIER)
    fail_after_one_rename(monkeypatch, error)
    with pytest.raises(type(error)):
        publish_new(tmp_path)
    assert contents(tmp_path) == EARLIER


def test_a_file_that_cannot_be_put_back_is_kept_and_the_error_says_where(tmp_path, monkeypatch):
    fill(tmp_path, EARLIER)
    fail_after_one_rename(monkeypatch, refusal("a", "b"))
    copy = shutil.copy2

    def only_aside(source, target, **options):
        if target.name in NAMES:
            raise refusal(source, target)
        copy(source, target, **options)

    monkeypatch.setattr(shutil, "copy2", only_aside)
    with pytest.raises(OSError, match="could not all be put back") as caught:
        publish_new(tmp_path)
    (kept,) = tmp_path.glob("*.earlier")
    assert f"rename {kept} to {tmp_path / NAMES[0]}" in str(caught.value)
    assert kept.read_text() == EARLIER[NAMES[0]]


SAVERS = {
    "set": lambda path: sl.save(sl.Box([0], [1]), path),
    "model": lambda path: cs.save(cs.Model([[0.9]], None, [0.05], 0.01, 0.025), path),
}


@pytest.mark.parametrize("thing", SAVERS)
@pytest.mark.parametrize("cause", ["close it in any program", "No space left"])
def test_a_failed_save_names_the_users_file(tmp_path, monkeypatch, thing, cause):
    def full(_descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    fill(tmp_path, {"saved.json": "earlier"})
    hold(monkeypatch, "saved.json")
    if cause == "No space left":
        monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=rf"{cause}.*somewhere else.*saved\.json") as caught:
        SAVERS[thing](tmp_path / "saved.json")
    assert ".partial" not in str(caught.value)
    assert contents(tmp_path) == {"saved.json": "earlier"}


def test_the_command_says_which_file_to_close(tmp_path, monkeypatch, capsys):
    study, out = tmp_path / "study.csv", tmp_path / "out"
    study.write_text(study_table(cs.simulate(1, steps=240).recordings))
    out.mkdir()
    fill(out, EARLIER)
    hold(monkeypatch, "predictions.csv")
    arguments = ["evaluate", str(study), *READING, "--train-reports", "4", "--out", str(out)]
    monkeypatch.setattr("sys.argv", ["cogstate", *arguments])
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    with pytest.raises(SystemExit, match="1"):
        main()
    last_line = capsys.readouterr().err.splitlines()[-1]
    assert last_line.startswith(f"Error: {out / 'predictions.csv'}: it cannot be written")
    assert contents(out) == EARLIER
