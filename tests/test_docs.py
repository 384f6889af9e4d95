"""Every example in the README and the docs runs, in a folder of its own for each page.

`pycon` blocks are doctests, `python` blocks are run, and so are the `cogstate` commands of `sh`
blocks. A block with a file name after its language is written to that file first. With
UPDATE_DOCS=1, the pictures that the examples save and the API reference are written to docs/.
"""

import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import cogstate
import setlib

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*) ?(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run_commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        if found := re.search(r"(?:^|&& )(cogstate .*)", line):
            command = f'"{sys.executable}" -m {found[1]}'
            environment = {**os.environ, "PYTHONPATH": str(ROOT)}
            done = subprocess.run(
                command, shell=True, capture_output=True, text=True, env=environment
            )
            assert done.returncode == 0, f"{line}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, file_name, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        assert language in ("python", "pycon", "sh", "text", "json", "csv")
        if file_name:
            Path(file_name).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "pycon":
            example = doctest.DocTestParser().get_doctest(text, names, page.name, None, 0)
            assert not doctest.DocTestRunner().run(example, clear_globs=False).failed
            names = example.globs
        elif language == "sh":
            run_commands(text)
    plt.close("all")
    if os.environ.get("UPDATE_DOCS"):
        for picture in tmp_path.glob("*.png"):
            shutil.copy(picture, ROOT / "docs" / "images")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def entry(name, thing):
    """One row of the API reference: the call, and the first paragraph of its docstring."""
    assert thing.__doc__, f"{name} has no docstring"
    call = ""
    if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, Exception)):
        given = [one for one in inspect.signature(thing).parameters.values() if one.name != "self"]
        call = str(inspect.Signature([one.replace(annotation=one.empty) for one in given]))
    summary = " ".join(inspect.getdoc(thing).split("\n\n")[0].split()).replace("``", "`")
    return "| `{}{}` | {} |".format(name, call, summary.replace("|", "\\|"))


def api_reference():
    def table(title, entries):
        return [
            f"## {title}",
            "",
            "| Name | What it is |",
            "| --- | --- |",
            *(entry(*one) for one in entries),
            "",
        ]

    def members(kind, prefix):
        fields = getattr(kind, "__dataclass_fields__", ())
        names = [name for name in dir(kind) if name[0] != "_" and name not in fields]
        return [(f"{prefix}.{name}", getattr(kind, name)) for name in names]

    lines = [
        "# API reference",
        "",
        "`help(name)` gives the arguments, the cost and an example.",
        "",
    ]
    for module, prefix in ((setlib, "sl"), (setlib.reach, "sl.reach"), (cogstate, "cs")):
        lines += table(
            module.__name__,
            [
                (f"{prefix}.{name}", getattr(module, name))
                for name in module.__all__
                if name != "reach"
            ],
        )
        if module is setlib:
            lines += table("Every set", members(setlib.Box, "X"))
    kinds = (
        setlib.reach.System,
        cogstate.Recording,
        cogstate.Model,
        cogstate.Estimator,
        cogstate.Evaluation,
    )
    lines += table(
        "Methods of other classes", [one for kind in kinds for one in members(kind, kind.__name__)]
    )
    return "\n".join(lines)


def test_the_api_reference_is_up_to_date():
    if os.environ.get("UPDATE_DOCS"):
        (ROOT / "docs" / "api.md").write_text(api_reference(), encoding="utf-8")
    assert (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == api_reference()
