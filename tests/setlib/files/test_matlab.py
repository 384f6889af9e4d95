"""The MATLAB reader, on files that scipy wrote and on files built byte by byte."""

import io
import struct
import tracemalloc
import zlib

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import setlib as sl
from setlib._files import matlab

pytestmark = pytest.mark.filterwarnings("error")

INT8, INT32, UINT32, DOUBLE, MATRIX, COMPRESSED = 1, 5, 6, 9, 14, 15
SPARSE_CLASS, DOUBLE_CLASS, OPAQUE_CLASS, LOGICAL = 5, 6, 17, 0x200
HEADER = b"MATLAB 5.0".ljust(124) + b"\x00\x01IM"
PADDING = bytes(8_000_000)


def element(kind, content, order="<"):
    gap = bytes(0 if kind == COMPRESSED else -len(content) % 8)
    return struct.pack(f"{order}II", kind, len(content)) + content + gap


def integers(*values, order="<"):
    return element(INT32, np.array(values, f"{order}i4").tobytes(), order)


def doubles(*values, order="<"):
    return element(DOUBLE, np.array(values, f"{order}f8").tobytes(), order)


def packed(content):
    return element(COMPRESSED, zlib.compress(content))


def dense(**changes):
    parts = {
        "flags": integers(DOUBLE_CLASS, 0),
        "shape": integers(2, 2),
        "name": element(INT8, b"Ac"),
        "rows": b"",
        "starts": b"",
        "values": doubles(1, 0, 0, 2),
    }
    return element(MATRIX, b"".join((parts | changes).values()))


def diagonal(**changes):
    parts = {"rows": integers(0, 1), "starts": integers(0, 1, 2), "values": doubles(1, 2)}
    return dense(**{"flags": integers(SPARSE_CLASS, 2)} | parts | changes)


def read(content):
    return matlab.read(HEADER + content, ["Ac"], "given.mat")["Ac"]


def saved(variables, compressed=True):
    file = io.BytesIO()
    savemat(file, variables, do_compression=compressed)
    return file.getvalue()


@pytest.fixture
def peak_bytes():
    def measure(action):
        tracemalloc.start()
        try:
            action()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    return measure


PADDED = {
    "after the values": lambda: dense(more=PADDING),
    "after the variable": lambda: dense() + PADDING,
    "as another element": lambda: dense(more=element(DOUBLE, PADDING)),
    "in the values": lambda: dense(values=element(DOUBLE, PADDING)),
    "in the flags": lambda: dense(flags=element(UINT32, PADDING)),
    "in the shape": lambda: dense(shape=element(INT32, PADDING)),
    "in the name": lambda: dense(name=element(INT8, b"Ac" + PADDING)),
    "behind a large shape": lambda: dense(shape=integers(3000, 3000), more=PADDING),
    "in the rows": lambda: diagonal(rows=element(INT32, PADDING)),
    "in the column starts": lambda: diagonal(starts=element(INT32, PADDING)),
    "in sparse values": lambda: diagonal(values=element(DOUBLE, PADDING)),
    "after sparse values": lambda: diagonal(more=PADDING),
    "in a tall sparse matrix": lambda: diagonal(
        shape=integers(10**6, 2), values=element(DOUBLE, PADDING)
    ),
    "in a nested matrix": lambda: dense(values=dense(more=PADDING)),
    "in nested compression": lambda: packed(packed(dense(more=PADDING))),
    "in compressed values": lambda: dense(values=packed(PADDING)),
    "and nothing else": lambda: PADDING,
}


@pytest.mark.parametrize("place", PADDED)
def test_padding_is_refused_without_being_unpacked(place, peak_bytes):
    content = packed(PADDED[place]())

    def refuse():
        with pytest.raises(ValueError, match=r"given\.mat: .* is damaged"):
            read(content)

    assert peak_bytes(refuse) < 300_000


def test_other_variables_are_not_unpacked(peak_bytes):
    other = packed(dense(name=element(INT8, b"other"), more=PADDING))
    content = other * 10 + packed(dense())
    assert peak_bytes(lambda: read(content)) < 500_000


def test_a_variable_given_again_and_again_is_refused():
    with pytest.raises(ValueError, match="Ac is given twice"):
        read(packed(dense()) * 1000)


def test_the_limits_hold_for_sparse_values_and_for_time():
    data = saved({"Ac": sparse.csc_array(np.ones((20, 20)))})
    with sl.limits(entries=399), pytest.raises(ValueError, match="Ac declares the size 400"):
        matlab.read(data, ["Ac"], "given.mat")
    with sl.limits(entries=400):
        assert matlab.read(data, ["Ac"], "given.mat")["Ac"].nnz == 400
    with pytest.raises(sl.LimitError), sl.limits(time=0):
        matlab.read(data, ["Ac"], "given.mat")


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("kind", ["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "?"])
@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0), (1, 1), (3, 5), (300, 200)])
def test_what_scipy_writes_is_read_back(shape, kind, compressed):
    values = np.random.default_rng(0).integers(0, 5, shape).astype(kind)
    variables = {"text": "skipped", "G": values, "cell": [{"a": 1}], "A": sparse.csc_array(values)}
    found = matlab.read(saved(variables, compressed), ["G", "A"], "given.mat")
    assert isinstance(found["A"], sparse.csc_array)
    assert found["G"].shape == found["A"].shape == shape
    np.testing.assert_array_equal(found["G"], values)
    np.testing.assert_array_equal(found["A"].toarray(), values)


def test_a_set_of_sparse_variables_loads(tmp_path):
    matrices = {"Gc": np.eye(2), "Gb": [[3], [0]], "Ac": [[1, -1]], "Ab": [[0]]}
    variables = {name: sparse.csc_array(np.array(M, float)) for name, M in matrices.items()}
    savemat(tmp_path / "set.mat", variables | {"c": np.zeros(2), "b": [0]})
    assert sl.load(tmp_path / "set.mat").contains([[4, 1], [4, -1]]).tolist() == [True, False]


def test_the_habits_of_other_writers_are_understood():
    spare_room = diagonal(rows=integers(0, 1, 0), values=doubles(1, 2, 0))
    assert read(spare_room).toarray().tolist() == [[1, 0], [0, 2]]
    logical = diagonal(flags=integers(SPARSE_CLASS | LOGICAL, 2), values=element(DOUBLE, b"\1\1"))
    assert read(logical).toarray().tolist() == [[1, 0], [0, 1]]
    no_end_mark = element(COMPRESSED, zlib.compress(dense())[:-4])
    an_object = dense(flags=integers(OPAQUE_CLASS, 0), shape=b"", name=element(INT8, b"table"))
    assert read(an_object + no_end_mark).tolist() == [[1, 0], [0, 2]]


def test_a_big_endian_file():
    opening = integers(DOUBLE_CLASS, 0, order=">") + integers(1, 2, order=">")
    content = opening + element(INT8, b"c", ">") + doubles(1.5, -2, order=">")
    data = HEADER[:-4] + b"\x01\x00MI" + element(MATRIX, content, ">")
    assert matlab.read(data, ["c"], "given.mat")["c"].tolist() == [[1.5, -2]]


@pytest.mark.parametrize(
    "damage",
    [
        {"rows": integers(0, 2)},
        {"rows": integers(-1, 1)},
        {"rows": doubles(0, 1)},
        {"starts": integers(0, 10**9, 2)},
        {"starts": integers(0, 1, 3)},
        {"starts": integers(1, 1, 2)},
        {"starts": integers(0, 2)},
        {"values": doubles(1)},
    ],
)
def test_wrong_sparse_indices_are_refused(damage):
    with pytest.raises(ValueError, match="Ac is damaged"):
        read(diagonal(**damage))


def test_a_wrong_checksum_is_refused():
    with pytest.raises(ValueError, match="is damaged"):
        read(packed(dense())[:-4] + b"1234")


def test_an_optional_variable_is_returned_only_if_present():
    data = saved({"c": 1.0, "extra": 2.0, "other": 3.0})
    found = matlab.read(data, ["c"], "given.mat", optional=["extra", "absent"])
    assert {name: value.item() for name, value in found.items()} == {"c": 1, "extra": 2}
    with pytest.raises(ValueError, match="absent is missing"):
        matlab.read(data, ["absent"], "given.mat", optional=["extra"])


def test_an_optional_variable_that_is_cut_short_is_not_taken_for_absent():
    data = saved({"c": 1.0, "extra": 2.0})
    for length in range(len(saved({"c": 1.0})) + 1, len(data)):
        with pytest.raises(ValueError, match="ends early"):
            matlab.read(data[:length], ["c"], "given.mat", optional=["extra"])
