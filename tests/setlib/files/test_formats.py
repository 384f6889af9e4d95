"""Saving and loading, and files that are damaged or absurd."""

import json
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import savemat

import setlib as sl
from tests import STORED
from tests.setlib.reference import random_expression, random_set

rngs = st.integers(0, 2**32).map(np.random.default_rng)


def bits(X):
    return type(X), repr(X), [M.tobytes() for M in (X.Gc, X.Gb, X.c, X.Ac, X.Ab, X.b)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sets")


@given(rngs, st.integers(0, 3))
def test_our_format_and_pickle_keep_every_bit(folder, rng, depth):
    X, _ = random_expression(rng, 2, depth)
    sl.save(X, folder / "set.json")
    assert bits(sl.load(folder / "set.json")) == bits(X) == bits(pickle.loads(pickle.dumps(X)))


@given(rngs, st.sampled_from(["zonoopt", "zonoopt-01", "matlab"]))
def test_the_other_formats_keep_the_set(folder, rng, name):
    (X, x), D = random_expression(rng, 2, 1), rng.normal(size=(4, 2))
    sl.save(X, folder / "set", name)
    loaded = sl.load(folder / "set")
    assert x in loaded
    np.testing.assert_allclose(loaded.support(D), X.support(D), atol=1e-9)


def test_version_1_still_opens():
    X = sl.load(STORED / "set-1.json")
    assert X.volume() == pytest.approx(1 + 2 + 4)
    assert X.contains([[0.5, 0.5], [2.5, 0.5], [10, 3], [10, 0]]).tolist() == [True] * 3 + [False]
    assert bits(pickle.loads((STORED / "set-1.pickle").read_bytes())) == bits(X)


@pytest.mark.parametrize("name", ["set-2.json", "set-2.pickle"])
def test_version_2_opens_with_its_rounding(name):
    path = STORED / name
    X = sl.load(path) if path.suffix == ".json" else pickle.loads(path.read_bytes())
    assert X.volume() == pytest.approx(0 + 1 + 2)
    assert X.contains([[0, 0], [1, 0], [3, 0.5], [0.5, 1e-6]]).tolist() == [True] * 3 + [False]
    assert sl.to_dict(X) == json.loads((STORED / "set-2.json").read_text())


def test_a_contact_far_away_that_version_1_stored_is_still_there():
    # The row is out of reach by 1e-7, which a centre of 1e9 explains.
    piece = {"kind": "matrices", "G": [[1]], "c": [1e9], "b": [1 + 1e-7], "binary": []}
    piece["A"] = {"rows": [0], "columns": [0], "values": [1]}
    document = {"format": "setlib", "version": 1, "type": "ConstrainedZonotope", "dim": 1}
    assert [1] in sl.from_dict(document | {"pieces": [piece]}) - [1e9]


def zonoopt_document():
    def matrix(rows, cols, *values):
        places = list(range(len(values)))
        return {
            "rows": rows,
            "cols": cols,
            "trip_rows": [0] * len(values),
            "trip_cols": places,
            "trip_vals": values,
        }

    matrices = {
        "Gc": matrix(1, 1, 2.0),
        "Gb": matrix(1, 1, 10.0),
        "Ac": matrix(0, 1),
        "Ab": matrix(0, 0),
    }
    return {"class": "HybZono", "n": 1, "zero_one_form": True, "c": [1.0], "b": [], **matrices}


def load(folder, document):
    (folder / "given.json").write_text(json.dumps(document))
    return sl.load(folder / "given.json")


def test_zonoopts_two_factor_conventions(folder):
    assert load(folder, zonoopt_document()).vertices().ravel().tolist() == [1, 3, 11, 13]
    signs = load(folder, zonoopt_document() | {"zero_one_form": False})
    assert signs.vertices().ravel().tolist() == [-11, -7, 9, 13]


def places(node, path=()):
    if isinstance(node, dict | list):
        for key, child in node.items() if isinstance(node, dict) else list(enumerate(node))[:1]:
            yield (*path, key)
            yield from places(child, (*path, key))


@pytest.mark.parametrize("damage", [None, "text", float("nan"), 10**400, [[1], [2, 3]], {}])
@pytest.mark.parametrize("own", [True, False])
def test_damage_to_any_field_is_an_error_that_names_it(folder, damage, own):
    whole = (
        sl.to_dict(2 * random_set(np.random.default_rng(0), 2, "hybrid")[0])
        if own
        else zonoopt_document()
    )
    for *path, last in places(json.loads(json.dumps(whole))):
        parent = document = json.loads(json.dumps(whole))
        for key in path:
            parent = parent[key]
        parent[last] = damage
        field = [key for key in (*path, last) if isinstance(key, str)][-1]
        with pytest.raises(ValueError, match=rf"given.json: \S*{field}"):
            load(folder, document)


def test_absurd_sizes_are_refused_before_memory_is_taken(folder):
    wide, tall = zonoopt_document(), zonoopt_document() | {"n": 10**12}
    wide["Gc"]["cols"] = wide["Ac"]["cols"] = 10**9
    names = dict.fromkeys(("Gb", "Ac", "Ab", "b"), np.zeros((0, 0)))
    savemat(folder / "big.mat", {"Gc": sparse.csc_array((10**9, 3)), "c": np.zeros(2), **names})
    tracemalloc.start()
    for attempt, field in (
        (lambda: load(folder, wide), "Gc.cols"),
        (lambda: load(folder, tall), "n"),
        (lambda: load(folder, sl.to_dict(sl.empty(1)) | {"dim": 10**12}), "dim"),
        (lambda: sl.load(folder / "big.mat"), "Gc"),
    ):
        with pytest.raises(ValueError, match=f": {field} declares the size"):
            attempt()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


@pytest.mark.parametrize("name", ["cut.json", "cut.mat"])
def test_a_truncated_file_is_an_error(folder, name):
    sl.save(random_set(np.random.default_rng(0), 2, "hybrid")[0], folder / name)
    whole = (folder / name).read_bytes()
    for length in range(0, len(whole) - 8, 37):
        (folder / name).write_bytes(whole[:length])
        with pytest.raises(ValueError, match=name):
            sl.load(folder / name)


def test_no_damaged_byte_of_a_matlab_file_crashes_the_reader(folder):
    matrices = {"Gc": np.eye(2), "Gb": np.ones((2, 1)), "c": np.zeros(2), "Ab": [[1]], "b": [1]}
    savemat(
        folder / "plain.mat", matrices | {"Ac": sparse.csc_array(np.ones((1, 2))), "about": "text"}
    )
    whole, outcomes = (folder / "plain.mat").read_bytes(), set()
    assert [1, 1] in sl.load(folder / "plain.mat")
    for place in range(120, len(whole)):
        (folder / "hit.mat").write_bytes(
            whole[:place] + bytes([(19, 127, 255)[place % 3]]) + whole[place + 1 :]
        )
        try:
            outcomes.add(type(sl.load(folder / "hit.mat")).__module__)
        except ValueError as error:
            outcomes.add(str(error).partition(":")[0])
    assert outcomes == {sl.Box.__module__, str(folder / "hit.mat")}


def test_a_field_given_twice_is_refused(tmp_path):
    whole = json.dumps(sl.to_dict(sl.Box([0], [1])))
    (tmp_path / "set.json").write_text(whole[:-1] + ', "pieces": []}')
    with pytest.raises(ValueError, match="'pieces' is given twice"):
        sl.load(tmp_path / "set.json")


def test_a_later_version_is_refused(folder):
    with pytest.raises(ValueError, match="version is 3"):
        load(folder, sl.to_dict(sl.empty(1)) | {"version": 3})


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    sl.save(sl.Box([0], [1]), tmp_path / "set.json")
    monkeypatch.setattr("os.fsync", None)
    with pytest.raises(TypeError):
        sl.save(sl.Box([5], [6]), tmp_path / "set.json")
    assert sl.load(tmp_path / "set.json").upper == [1]
    assert len(list(tmp_path.iterdir())) == 1
