"""The files and plots that an evaluation leaves."""

from html.parser import HTMLParser

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import cogstate as cs
from cogstate._report.results import file_names


@pytest.fixture(scope="module")
def study():
    return cs.simulate(3, seed=61, steps=240).recordings


@pytest.fixture(scope="module")
def evaluation(study):
    return cs.evaluate(study, train_reports=4, horizons=[5])


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_users_text_stays_text_and_the_page_needs_no_network(study, tmp_path):
    names, states = (
        ["<script>alert(1)</script>", "=1+1", 'a,"b"\nc'],
        ["<b>$\\bad{$</b>", "@risk", "信頼"],
    )
    odd = {
        name: one.replace(state_names=states)
        for name, one in zip(names, study.values(), strict=True)
    }
    cs.write_results(cs.evaluate(odd, train_reports=4, horizons=[5]), tmp_path)
    estimates, page = pd.read_csv(tmp_path / "estimates.csv"), Page(tmp_path / "report.html")
    assert estimates.participant.unique().tolist() == [names[0], "'=1+1", names[2]]
    assert estimates.state.unique().tolist() == [states[0], "'@risk", states[2]]
    assert names[0] in page.text
    assert [tag for tag, _ in page.tags].count("script") == 1
    sources = [given[key] for _, given in page.tags for key in ("src", "href") if key in given]
    assert all(source.startswith(("#", "data:image/png")) for source in sources)
    assert sum(source.startswith("data:") for source in sources) == 1 + len(names)


def test_file_names_are_safe_and_distinct():
    people = ["007", "../up", "a/b", "a\\b", "a_b", "P1", "p1", "CON", "", ".", "-rf", "x" * 300]
    names = file_names(people)
    assert names["007"] == "007.json"
    assert len({name.lower() for name in names.values()}) == len(people)
    assert all(
        len(name) < 100 and not set(name) & set("/\\") and ".." not in name
        for name in names.values()
    )
    assert not names["CON"].startswith("CON")


def test_an_interrupted_write_keeps_the_earlier_results(evaluation, tmp_path, monkeypatch):
    for name in ("estimates.csv", "summary.json"):
        (tmp_path / name).write_text("earlier")
    calls = iter(range(9))

    def interrupt_the_third(_descriptor):
        if next(calls) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr("os.fsync", interrupt_the_third)
    with pytest.raises(KeyboardInterrupt):
        cs.write_results(evaluation, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"] * 2


def test_the_plots_draw_the_results_on_given_axes(evaluation):
    result, (top, middle, bottom, side) = evaluation.people["sim01"], plt.subplots(4)[1]
    assert cs.plot_state(result, "risk", top) is top
    envelope = top.collections[1].get_paths()[0].vertices[:, 1]
    assert envelope.max() == max(
        result.upper[result.start :, 1].max(), result.prior_upper[result.start :, 1].max()
    )
    assert [label.get_text() for label in cs.plot_inputs(result, middle).get_yticklabels()] == [
        "reliance",
        "complexity",
    ]
    assert cs.plot_auc(evaluation, bottom).lines[3].get_ydata() == [
        evaluation.summary["study"]["auc"]["set"]["5"]["mean"]
    ]
    assert cs.plot_feasible_sets(result.models[result.start], ax=side).get_legend_handles_labels()[
        1
    ] == ["manual", "relying"]
    plt.close("all")
