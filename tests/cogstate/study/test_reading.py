"""Studies as people really have them give the same recordings, or a message that helps."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cogstate as cs

CLEAN = """participant,time,load,reliance,trust,risk
007,0,0.5,1,80,20
007,1,0.5,1,,
007,2,1.25,0,,35
007,3,0,0,55,40
Zoë,0,0,0,100,0
Zoë,1,1,1,,
Zoë,2,1,1,5,5
"""
HEADER, *ROWS = CLEAN.splitlines()
NAN = np.nan


def read(source, **options):
    return cs.read_study(source, **{"states": ["trust", "risk"], "inputs": ["load"]} | options)


def check_clean(study):
    assert list(study) == ["007", "Zoë"]
    first = study["007"]
    assert first.times.tolist() == [0, 1, 2, 3]
    assert first.inputs.ravel().tolist() == [0.5, 0.5, 1.25, 0]
    assert first.reliance.tolist() == [1, 1, 0, 0]
    np.testing.assert_array_equal(first.reports, [[0.8, 0.2], [NAN, NAN], [NAN, 0.35], [0.55, 0.4]])
    np.testing.assert_array_equal(study["Zoë"].reports, [[1, 0], [NAN, NAN], [0.05, 0.05]])
    assert first.step == 0.05


@pytest.fixture
def file(tmp_path):
    def write(content, name="study.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def column(index, spell, text=CLEAN):
    header, *rows = (line.split(",") for line in text.splitlines())
    return "\n".join(
        ",".join(row)
        for row in [header, *([*r[:index], spell(r[index]), *r[index + 1 :]] for r in rows)]
    )


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows code page": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": column(2, lambda cell: f'"{cell.replace(".", ",")}"'),
    "title": "Driving study; time, trust\n\nExported today\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,\n"),
    "case and spaces": CLEAN.replace(HEADER, HEADER.upper()).replace(",", " , "),
    "NA": column(4, lambda cell: cell or "NA", column(5, lambda cell: cell or "n/a")),
    "TRUE and FALSE": column(3, {"1": "TRUE", "0": "FALSE"}.get),
    "yes and no": column(3, {"1": "Yes", "0": "no"}.get),
    "unsorted": "\n".join([HEADER, *ROWS[::-1]]),
    "repeated rows and headers": CLEAN + CLEAN,
    "a row split in two": CLEAN.replace("007,3,0,0,55,40", "007,3,0,0,,\n007,3,,,55,40"),
    "other columns": "\n".join(f"{i},{line},x" for i, line in enumerate(CLEAN.splitlines())),
    "clock times": column(1, lambda cell: f"9:05:0{cell}"),
    "past midnight": column(
        1, lambda cell: ["23:59:58", "23:59:59", "00:00:00", "00:00:01"][int(cell)]
    ),
    "ISO dates": column(1, lambda cell: f"2025-03-01T10:00:0{cell}.250+01:00"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_one_table(file, form):
    check_clean(read(file(FORMS[form])))


def test_another_code_page_is_named_by_an_option(file):
    assert "Дарья" in read(file(CLEAN.replace("Zoë", "Дарья").encode("cp1251")), encoding="cp1251")


def frame():
    return pd.read_csv(io.StringIO(CLEAN), dtype={"participant": str})


def test_a_data_frame():
    check_clean(read(frame()))
    check_clean(read(frame().astype({"reliance": bool}).convert_dtypes().set_index("participant")))


def workbook(path, change=lambda sheet: None):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    for row in [
        ["A title"],
        [],
        HEADER.split(","),
        *frame().replace({NAN: None}).to_numpy().tolist(),
    ]:
        sheet.append(row)
    change(sheet)
    book.save(path)
    return path


def test_a_workbook_with_typed_cells(tmp_path):
    def typed(sheet):
        for name, time, _, reliance, *_ in sheet.iter_rows(min_row=4):
            time.value, reliance.value = datetime.time(9, 0, time.value), bool(reliance.value)
            if name.value == "007":
                name.value, name.number_format = 7, "000"

    check_clean(read(workbook(tmp_path / "study.xlsx", typed)))
    check_clean(read(workbook(tmp_path / "study.xlsx", lambda sheet: sheet.cell(5, 9, "remark"))))


def test_workbooks_that_cannot_be_read_as_they_are(tmp_path, file):
    path = tmp_path / "study.xlsx"
    with pytest.raises(cs.StudyError, match=r"row 5, column 'trust'.*never calculated"):
        read(workbook(path, lambda sheet: sheet.cell(5, 5, "=E4")))
    with pytest.raises(cs.StudyError, match="--sheet"):
        read(workbook(path, lambda sheet: sheet.parent.copy_worksheet(sheet)))
    check_clean(read(path, sheet="Data"))
    with pytest.raises(cs.StudyError, match="no readable xlsx"):
        read(file(path.read_bytes()[:900], "cut.xlsx"))


def test_a_folder_with_a_file_for_each_person_and_reports_apart(file, tmp_path):
    for name, rows in frame().groupby("participant"):
        file(rows.drop(columns="participant").to_csv(index=False), f"people/{name}.csv")
    file(b"\0\1", "people/~$lock.xlsx")
    check_clean(read(tmp_path / "people"))
    reports = file(
        frame().dropna(subset="risk")[["time", "participant", "risk", "trust"]].to_csv(),
        "people/ratings.csv",
    )
    check_clean(read(tmp_path / "people", reports=reports))


def test_other_column_names_and_a_scale_for_each_state(file):
    text = column(5, lambda cell: cell and f"{1 + int(cell) / 10}").replace(
        HEADER, "ID,t,load,Auto On,trust,risk"
    )
    names = {"participant_column": "id", "time_column": "t", "reliance_column": "auto_on"}
    check_clean(read(file(text), scale={"trust": (0, 100, 5), "risk": (1, 11, 0.5)}, **names))


def test_an_event_log_holds_values_and_rounds_reports_to_the_nearest_step(file):
    log = "time,load,reliance,trust,risk,pupil\n0,0,1,,,\n1.9,,,80,20,\n"
    log += "2.1,1,,,,3\n2.9,,,,,5\n4,,0,,,\n5.6,,,50,,\n"
    person = read(file(log, "P1.csv"), period=1, signals=["pupil"])["P1"]
    assert person.times.tolist() == [2, 3, 4, 5, 6]
    assert person.inputs.ravel().tolist() == [0, 1, 1, 1, 1]
    assert person.reliance.tolist() == [1, 1, 0, 0, 0]
    np.testing.assert_array_equal(person.reports[:, 0], [0.8, NAN, NAN, NAN, 0.5])
    np.testing.assert_array_equal(person.signals[:, 0], [NAN, 4, NAN, NAN, NAN])


def test_rows_before_the_first_report_are_skipped_with_a_note(file):
    study = read(file(CLEAN + "007,-1,0,0,,\n007,-7.5,,0,,\n"))
    check_clean(study)
    assert study["007"].notes == ("2 rows before the first report skipped",)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("55,40", "105,40", r"row 5, column 'trust': the rating 105 is off the scale.*--scale"),
        ("55,40", "52,40", r"row 5, column 'trust': the rating 52 is off the scale"),
        ("55,40", "high,40", r"row 5, column 'trust': 'high' is not a number"),
        ("55,40", "55,40,9", r"row 5, column 7: the row has more cells"),
        ("55,40", '55,"40', r"row 5: a quote is never closed"),
        (
            "007,3,0,0",
            "007,2,1.25,1",
            r"row 5, column 'reliance': 007 has another value.*row 4; .*--row-order",
        ),
        ("007,3,0,0", "007,4,0,0", r"row 5, column 'time'.*uneven.*--period"),
        ("007,2,1.25", "007,2,", r"row 4, column 'load': there is no value.*--period"),
        ("007,3,0,0", "007,3,0,2", r"row 5, column 'reliance': '2' is no reliance"),
        ("007,3,0,0", '007,3,"1,250",0', r"row 5, column 'load'.*thousands.*--decimal"),
        ("007,3,0,0", "007,3,1e999,0", r"row 5, column 'load'.*too large"),
        ("007,3,", "007,01/02/2024,", r"row 5, column 'time'.*ISO date"),
        ("007,3,", "007,10:03,", r"row 5, column 'time'.*hours or minutes"),
        ("007,3,", "007,0:00:03,", r"row 5, column 'time'.*use one form"),
        ("007,3,", ",3,", r"row 5, column 'participant': the participant is missing"),
        ("Zoë,2", "ZOË,2", r"column 'participant'.*spell one person one way"),
        ("Zoë,1,1,1,,\n", "", r"column 'time': Zoë has steps of 2 s but 007"),
        (",risk", ",Trust", r"row 1: there is more than one column 'trust'"),
        (",risk", ",danger", r"row 1: there is no column 'risk' among.*'danger'"),
    ],
)
def test_what_is_wrong_is_named_with_its_place(file, old, new, message):
    with pytest.raises(cs.StudyError, match=r"study\.csv, .*" + message):
        read(file(CLEAN.replace(old, new)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (HEADER, "no row below it"),
        (bytes(range(256)), "not text"),
        (CLEAN.replace("Zoë", "Дарья").encode("cp1251"), "row 6.*--encoding"),
        (CLEAN.encode() + b"\xff", "row 9.*--encoding"),
        (column(1, lambda cell: f"45717.4000{cell}"), "count of days"),
        ("\n".join(row.partition(",")[2] for row in CLEAN.splitlines()), "--participant-column"),
        (HEADER + "\nA,0,0,1,,", "there are no self-reports"),
    ],
)
def test_files_that_cannot_be_read_as_a_study(file, content, message):
    with pytest.raises(cs.StudyError, match=message):
        read(file(content))


def test_sizes_beyond_the_limits_are_refused_at_once(file, monkeypatch):
    with pytest.raises(cs.StudyError, match=r"row 5, column 'time'.*more than 1,000,000 steps"):
        read(file(CLEAN.replace("007,3,", "007,1e15,")), period=1)
    monkeypatch.setattr("cogstate._study.formats.LARGEST_FILE", 10**5)
    monkeypatch.setattr("cogstate._study.formats._LARGEST_UNPACKED", 10**5)
    with pytest.raises(cs.StudyError, match="larger than"):
        read(file(CLEAN * 1000))
    with zipfile.ZipFile(path := file(b"", "packed.xlsx"), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet", bytes(10**6))
    with pytest.raises(cs.StudyError, match="unpacks to over"):
        read(path)


@given(
    st.integers(0, 2**32),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.booleans(),
)
def test_a_random_study_survives_being_written_and_read(
    tmp_path_factory, seed, separator, encoding, as_log
):
    rng = np.random.default_rng(seed)
    count, name = rng.integers(3, 30), "".join(rng.choice(list('aé0 ,;"\n'), 4)).join("()")
    ratings = np.where(rng.random((count, 2)) < 0.3, rng.integers(1, 8, (count, 2)), NAN)
    ratings[[0, -1], 0] = 4
    table = pd.DataFrame(
        {
            "participant": name,
            "time": np.arange(count) / 2,
            "trust": ratings[:, 0],
            "risk": ratings[:, 1],
        }
    )
    held = pd.DataFrame(
        {"load": rng.choice([-0.5, 12.75], count), "reliance": rng.integers(0, 2, count)}
    )
    table[list(held)] = held.where(held != held.shift()) if as_log else held
    table = table.dropna(how="all", subset=["trust", "risk", *held]).sample(
        frac=1, random_state=rng
    )
    path = tmp_path_factory.mktemp("random") / "study.txt"
    table.to_csv(path, sep=separator, encoding=encoding, decimal="," if separator == ";" else ".")
    person = read(path, scale=(1, 7, 1), period=0.5 if as_log else None)[name]
    np.testing.assert_array_equal(np.column_stack((person.inputs, person.reliance)), held)
    np.testing.assert_array_equal(person.reports, (ratings - 1) / 6)


@given(
    st.lists(
        st.tuples(st.integers(0, len(CLEAN) - 1), st.sampled_from(list(b'\0\n",;.:-e9\xff'))),
        min_size=1,
        max_size=3,
    )
)
def test_a_damaged_file_gives_a_study_or_a_study_error(tmp_path_factory, damage):
    data = bytearray(CLEAN.encode())
    for place, byte in damage:
        data[place] = byte
    path = tmp_path_factory.mktemp("damaged") / "study.csv"
    path.write_bytes(data)
    try:
        outcome = "".join(map(repr, read(path).values()))
    except cs.StudyError as error:
        outcome = str(error)
    assert re.match(rf"<Recording|{re.escape(str(path))}", outcome)
