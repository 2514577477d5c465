"""`eln-study table`, on made-up scores in real plans."""

import cProfile
import csv
import io
import itertools
import statistics
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import COMPONENTS, cells, scored, study
from scipy import stats
from support import plain_data, plan_of
from typer.testing import CliRunner

from eln_study import InputError
from eln_study.cli.commands import app
from eln_study.report.results_csv import read_results_csv, results_csv
from eln_study.report.tables.ablation import Options, study_table
from eln_study.report.tables.published import read_reported
from eln_study.report.tables.table import Table, as_caption, number
from eln_study.report.tables.verdicts import main_table

BY_RATIO = {"columns": ["data.labeled"], "ticks": True}
GAINS = {"supervised": 0, "pseudo": 5, "both": 5.1}


def table_of(*studies, notify=print, **options):
    return study_table({f"s{n}": one for n, one in enumerate(studies)}, Options(**options), notify)


def bold(table, column=-1):
    return [row[0] for row in table.rows if row[column].bold]


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    return scored(plan_of(tmp_path_factory.mktemp("parts"), COMPONENTS).record(), GAINS)


def test_three_arms_by_two_ratios(parts):
    table = table_of(parts, **BY_RATIO, names=["filter=ELN", "both=Ours"])
    assert table.columns == ["Method", "ELN", "loss.contra", "1/8", "1/4"]
    assert [row[:3] for row in table.rows] == [
        ["supervised", "", ""],  # its loss.contra is not zero, but it is never read
        ["pseudo", "✓", ""],
        ["Ours", "✓", "✓"],
    ]
    own = list(parts.scores("both, data.labeled=1/4").values())
    assert (
        cells(table)["Ours"]["1/4"] == f"{statistics.mean(own):.2f} ± {statistics.stdev(own):.2f}"
    )
    assert bold(table) == ["pseudo", "Ours"]
    row = list(csv.DictReader(io.StringIO(table.csv())))[2]
    assert float(row["1/4"]) == pytest.approx(statistics.mean(own)) and row["1/4 bold"] == "1"


def test_a_results_csv_gives_the_same_table_from_the_command_line(parts, tmp_path):
    (path := tmp_path / "results.csv").write_text(results_csv(parts), encoding="utf-8")
    words = ["table", str(path), "--columns", "data.labeled", "--ticks", "--format", "latex"]
    done = CliRunner().invoke(app, [*words, "--caption", "50% off", "--label", "tab:a_b"])
    assert done.stdout == table_of(parts, **BY_RATIO, caption="50% off", label="tab:a_b").latex()
    assert "\\caption{50\\% off.}\n\\label{tab:a_b}" in done.stdout
    assert read_results_csv(path).setting("pseudo, data.labeled=1/8", "loss.contra") == 0


def test_a_setting_that_looks_like_a_formula_comes_back_from_a_results_csv(tmp_path):
    record = plan_of(tmp_path, "arms: {a: {}, b: {tau: 1}}").record()
    for arm, root in zip(record.arms, ("=photos", "@scans"), strict=True):
        arm.params = {"data.root": root}
        arm.settings |= arm.params
    text = results_csv(scored(record, {"a": 0, "b": 1}))
    assert "'=photos" in text
    (path := tmp_path / "results.csv").write_text(text, encoding="utf-8")
    assert read_results_csv(path).setting("a", "data.root") == "=photos"


def test_bold_is_what_a_paired_t_test_cannot_tell_from_the_best(tmp_path):
    text = "arms: {a: {}, b: {tau: 1}, c: {tau: 2}, oracle: {filter: oracle}}"
    gaps = {"a": [0, 0.1, 0, 0.1], "b": [1] * 4, "c": [-5, 3, -4, 2], "oracle": [9] * 4}
    results = study(tmp_path, text, gaps)
    best = list(results.scores("b").values())
    p = {arm: stats.ttest_rel(list(results.scores(arm).values()), best).pvalue for arm in "ac"}
    assert p["a"] < 0.05 / 3 < p["c"]
    table = table_of(results)
    assert bold(table) == ["b", "c"] and table.rows[-1][0] == "oracle (ceiling)"
    assert not bold(table_of(study(tmp_path, text, {arm: own[:1] for arm, own in gaps.items()})))


@pytest.mark.parametrize(
    ("kind", "marked", "note"),
    [
        ("ties", ["pseudo", "both"], "paired tests"),
        ("best", ["both"], "best mean"),
        ("none", [], ""),
    ],
)
def test_the_table_says_what_its_bold_means(parts, kind, marked, note):
    table = table_of(parts, **BY_RATIO, bold=kind)
    assert bold(table) == marked
    assert [note in text for text in table.notes if text.startswith("Bold")] == [True] * bool(note)


@pytest.mark.parametrize("kind", ["ties", "best"])
def test_an_arm_that_diverged_is_not_bold(tmp_path, kind):
    gaps = {"a": [0] * 4, "b": [2, 2.1] * 2, "c": [9, 9.1, None, 9]}
    results = study(tmp_path, "arms: {a: {}, b: {tau: 1}, c: {tau: 2}}", gaps)
    assert bold(table_of(results, bold=kind)) == ["b"]


@pytest.mark.parametrize(("rows", "columns"), [(3, 60), (200, 2), (60, 30)])
def test_a_split_latex_table_has_each_cell_once_beside_its_rows_name(rows, columns):
    body = [[f"row{r}", *(number(1000 * r + c + 0.5) for c in range(columns))] for r in range(rows)]
    latex = Table("t", "T", ["Arm", *map(str, range(columns))], body).latex()
    lines = [line.split(" & ") for line in latex.replace(r" \\", "").splitlines()]
    shown = [(line[0], cell) for line in lines if line[0].startswith("row") for cell in line[1:]]
    assert sorted(shown) == sorted((row[0], str(cell)) for row in body for cell in row[1:])
    assert latex.count(r"\begin{tabular}") > 1
    assert latex.count(r"\label") == 1


def test_the_loser_of_one_of_the_studys_comparisons_is_not_bold(tmp_path):
    gaps = {"a": [0] * 4, "b": [-1, -1.1, -1, -1.1], "c": [5, -4, 5, -4]}
    results = study(tmp_path, "arms: {a: {}, b: {tau: 1}, c: {tau: 2}}", gaps)
    assert results.comparisons.between("b", "c", "miou", None).verdict == "unresolved"
    assert bold(table_of(results)) == ["a", "c"]


def test_the_lowest_cost_is_bold(tmp_path):
    gaps = {"a": [0] * 4, "b": [9, 9.1] * 2}
    results = study(tmp_path, "arms: {a: {}, b: {tau: 1}}", gaps, metric="cost/seconds")
    table = table_of(results, metric="cost/seconds")
    assert table.rows[0][1].value == 61.25
    assert bold(table) == ["a"]


def test_a_failed_trial_is_counted_and_not_averaged(tmp_path):
    gaps = {"a": [0] * 3, "b": [1, None, 1], "c": [2] * 3}
    table = table_of(study(tmp_path, "arms: {a: {}, b: {tau: 1}, c: {tau: 2}}", gaps), sd=False)
    assert cells(table)["b"]["mIoU"] == "56.00 (n=2)" and "1 failed" in " ".join(table.notes)


def test_data_sets_get_columns_whether_they_are_studies_or_an_axis(tmp_path):
    plain_data(tmp_path / "a"), plain_data(tmp_path / "b", val=4)
    text = "set: {data.generated.train: 0, data.labeled: 1/2%s}\narms: {both: {}, pseudo: {loss.contra: 0}}\n"
    apart = [scored(plan_of(tmp_path, text % f", data.root: {d}").record(), GAINS) for d in "ab"]
    axis = scored(plan_of(tmp_path, text % "" + "space: {data.root: [a, b]}").record(), GAINS)
    for table in (table_of(*apart, ticks=True), table_of(axis, ticks=True)):
        assert table.columns == ["Method", "loss.contra", "a", "b"]
        assert [row[:2] for row in table.rows] == [["both", "✓"], ["pseudo", ""]]
    by_class = table_of(*apart, columns=["class"], names=["class 1=road"])
    assert (
        by_class.headings[1:3] == ["a, class 0", "a, road"] and by_class.headings[-1] == "b, mIoU"
    )
    assert by_class.rows[0][2].value == statistics.fmean(apart[0].scores("both", "iou/1").values())
    assert r"\multicolumn{6}{c}{b}" in by_class.latex()
    with pytest.raises(InputError, match="one cell"):
        table_of(*apart, columns=["data.labeled"])


def test_arms_of_two_studies_compete_in_one_column(parts, tmp_path):
    other = scored(plan_of(tmp_path, "arms: {new: {tau: 1}}").record(), {"new": 30})
    table = table_of(parts, other, columns=["data.labeled"])
    assert bold(table) == ["new"] and bold(table, -2) == ["pseudo", "both"]


def test_arms_that_differ_only_in_the_column_share_a_row(tmp_path):
    text = "arms: {few: {data.labeled: 1/8}, many: {data.labeled: 1/2}, hot: {tau: 1}}"
    table = table_of(scored(plan_of(tmp_path, text).record(), {}), columns=["data.labeled"])
    assert [(row[0], sum(c.value is not None for c in row[1:])) for row in table.rows] == [
        ("few / many", 2),
        ("hot", 1),
    ]


def test_names_may_hold_an_equals_sign(tmp_path):
    results = scored(plan_of(tmp_path, "space: {tau: [0.5, 1]}").record(), {})
    table = table_of(results, names=["tau=τ", "tau=1=T = 1"])
    assert [row[0] for row in table.rows] == ["τ = 0.5", "T = 1"]
    assert table_of(results, ticks=True).columns == ["tau", "mIoU"]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"columns": ["data.labelled"]}, "Did you mean 'data.labeled'"),
        ({"columns": ["class"], "metric": "teacher_miou"}, "stored by class"),
        ({"metric": "miuo"}, "Did you mean 'miou'"),
        ({"arms": ["psuedo"]}, "Did you mean 'pseudo'"),
        ({"names": ["psuedo=P"]}, "Did you mean 'pseudo'"),
        ({"names": ["pseudo"]}, "OLD=NEW"),
        ({"label": "a}\\input{x"}, "--label"),
    ],
)
def test_a_mistake_is_named(parts, options, said):
    with pytest.raises(InputError, match=said):
        table_of(parts, **options)


def test_a_caption_has_no_number_of_its_own_and_no_notes(parts):
    plan = parts.plan.model_copy(update={"description": "Tables 3 and 4: which filter"})
    latex = main_table(replace(parts, plan=plan)).latex()
    assert "\\caption{Which filter.}\n\\label{tab:miou}" in latex and "The margin is 1" in latex
    assert as_caption("Table 5: mIoU by K.") == "mIoU by K."


def test_reported_scores_are_marked_and_never_ranked(parts, tmp_path):
    text = "Results\n\nMethod;Source;25%;0,125;1/2\nTheirs;Kwon, 2022;99,5 ± 0,25;n/a;80\n"
    (path := tmp_path / "theirs.csv").write_bytes(text.encode("cp1252"))
    notices = []
    table = table_of(parts, **BY_RATIO, reported=path, notify=notices.append)
    assert list(map(str, table.rows[0])) == ["Theirs†", "", "", "–", "99.5 ± 0.25"]
    assert bold(table) == ["pseudo", "both"] and "reported in Kwon, 2022" in table.notes[-1]
    assert len(notices) == 1 and "not shown: '1/2'" in notices[0]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("method,08-Jan\nA,70", "write 5% there"),
        ("method,1/8\nA,70,5", ":2: more cells"),
        ("method,1/8\nA,7O.5", ":2: '7O.5' is not a score"),
        ("method,1/8\nA,0.705", "in percent"),
        ("method,1/8\nA,705", "0 to 100"),
        ("method,1/8,12.5%\nA,70,71", "same column"),
        ('method,1/8\n"A,70\nB,71', ":2: a quotation mark"),
        ("method,1/8\n,70", "no name"),
        ("method,1/8\n", "no scores"),
    ],
)
def test_doubtful_reported_scores_are_refused(tmp_path, text, said):
    (path := tmp_path / "theirs.csv").write_text(text)
    with pytest.raises(InputError, match=said):
        read_reported(path, [["1/8"]], 100, print)


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    rows=st.lists(
        st.tuples(
            st.from_regex(r'[A-Z][a-z,;é" \n]{0,6}[a-z]', fullmatch=True), st.integers(101, 10**4)
        ),
        min_size=1,
        max_size=4,
    ),
    delimiter=st.sampled_from(",;\t"),
    point=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_reported_scores_survive_a_spreadsheet(tmp_path_factory, rows, delimiter, point, encoding):
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    with path.open("w", encoding=encoding, newline="") as file:
        written = [(name, f"{n / 100}".replace(".", point)) for name, n in rows]
        csv.writer(file, delimiter=delimiter).writerows([("Method", "mIoU (%)"), *written])
    found = read_reported(path, [["mIoU"]], 100, print)
    assert [(one.name, one.scores[0].mean) for one in found] == [
        (a.replace("\n", " "), n / 100) for a, n in rows
    ]


def test_the_work_of_a_table_grows_with_its_arms_and_no_faster(tmp_path):
    def calls(arms):
        lines = ["study,arm,replicate,tau,status,miou,baseline,role,recipe,data"]
        for a, r in itertools.product(range(arms), range(3)):
            score = 50 + r + a % 5 + (a + r) % 3 / 100
            lines.append(f"s,tau={a},{r},{a},finished,{score},{'tau=0' * bool(a)},grid,demo,d")
        (path := tmp_path / "results.csv").write_text("\n".join(lines))
        with cProfile.Profile() as profile:
            table_of(read_results_csv(path), ticks=True).latex()
        return sum(entry.callcount for entry in profile.getstats())

    assert calls(400) < 4.4 * calls(100)
