"""`results.csv`, as a spreadsheet saves it and as a person damages it."""

import csv
import io
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import COMPONENTS, scored
from support import plan_of

from eln_study import InputError
from eln_study.report import read_results_csv
from eln_study.report.results_csv import results_csv
from eln_study.statistics import Rule

PLAIN = """study,arm,replicate,status,miou,baseline,role,recipe,data,error,run_id
s,a,0,finished,10,,grid,demo,d,,
s,a,1,finished,11,,grid,demo,d,,
s,b,0,finished,15,a,grid,demo,d,,
s,b,1,finished,16.1,a,grid,demo,d,,
"""


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    plan = plan_of(tmp_path_factory.mktemp("plan"), COMPONENTS).record()
    return results_csv(scored(plan, {"both": 3}))


def read(folder, content):
    (path := folder / "results.csv").write_bytes(content)
    return read_results_csv(path)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    delimiter=st.sampled_from(",;\t"),
    point=st.sampled_from(".,"),
    case=st.sampled_from([str, str.upper, str.title]),
    above=st.sampled_from([[], [["My results; café, 2026"], []]]),
    padding=st.integers(0, 2),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_spreadsheet_changes_nothing(
    clean, tmp_path_factory, delimiter, point, case, above, padding, encoding
):
    head, *body = csv.reader(io.StringIO(clean))
    body = [[re.sub(r"^(\d+)\.(\d+)$", rf"\1{point}\2", cell) for cell in row] for row in body]
    rows = [*above, list(map(case, head)), *body, [""] * len(head)]
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(
        r + [""] * padding for r in rows
    )
    folder = tmp_path_factory.getbasetemp()
    saved = read(folder, text.getvalue().encode(encoding))
    assert results_csv(saved) == results_csv(read(folder, clean.encode()))


def test_a_file_without_a_rule_is_a_study_of_fixed_size(tmp_path):
    found = read(tmp_path, PLAIN.encode()).comparisons
    assert (found.rule, found.main[0].comparison.verdict) == (Rule(1), "better")


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("b,1", "b,0", ":5: 'b' / r0 is on line 4 too"),
        (",11,", ",1297,", ":3: miou is 1297, but its scale is 0 to 100"),
        (",11,", ",NaN,", ":3: miou is 'NaN', which is not a number"),
        (",11,", ",#VALUE!,", ":3: miou is '#VALUE!'"),
        (",11,", ",,", ":3: this trial is 'finished', but has no scores"),
        ("finished,15", "failed,15", ":4: this trial is 'failed', but has scores"),
        ("finished,15", "done,15", ":4: status is 'done'"),
        ("b,1", "b,1.5", ":5: replicate is '1.5'"),
        ("15,a", "15,c", ":4: the baseline 'c' has no row"),
        ("s,b,1", "t,b,1", ":5: a second study"),
        ("16.1,a,grid,demo,d,,", "16", ":5: 5 cells under 11 headings"),
        ("16.1", "16,1,,,x", ":5: 15 cells under 11 headings"),
        ("run_id", "mIoU", ":1: 2 columns are called 'miou'"),
        ("status", "state", ":1: 0 columns are called 'status'"),
        ("replicate", "seed", ": not a study's results.csv"),
        (PLAIN, "", ": not a study's results.csv"),
    ],
)
def test_a_doubtful_file_gets_a_message_with_the_line(tmp_path, old, new, said):
    with pytest.raises(InputError, match=re.escape(f"results.csv{said}")):
        read(tmp_path, PLAIN.replace(old, new).encode())


@settings(max_examples=100, deadline=None, derandomize=True)
@given(data=st.data(), cell=st.sampled_from(["", "-1", "0", "1e999", "x", "[", "[1]", "{}", "'"]))
def test_no_damaged_cell_gives_a_traceback(clean, tmp_path_factory, data, cell):
    rows = list(csv.reader(io.StringIO(clean)))
    rows[data.draw(st.sampled_from([0, 1, -1]))][data.draw(st.integers(0, len(rows[0]) - 1))] = cell
    csv.writer(text := io.StringIO()).writerows(rows)
    try:
        results = read(tmp_path_factory.getbasetemp(), text.getvalue().encode())
    except InputError as error:
        assert "results.csv" in str(error)
    else:
        assert len(results.trials) == len(rows) - 1
        assert results.comparisons.main or results.comparisons.left_out
