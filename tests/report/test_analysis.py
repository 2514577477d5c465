import pytest
from support import ROOT

from analysis import evidence
from analysis.claims import claims_table


@pytest.mark.parametrize("page", ["README.md", "docs/results.md"])
def test_the_tables_in_the_docs_come_from_the_committed_trials(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    assert "<!-- table:" in text and evidence.filled(text) == text, "run `make docs`"


def test_the_filter_page_shows_the_example_that_the_tests_run():
    example = (ROOT / "examples/my_filters.py").read_text()
    assert example in (ROOT / "docs/filters.md").read_text(encoding="utf-8")
    assert len(example.splitlines()) < 30


def test_claims_are_supported_contradicted_or_unresolved():
    means = {"eln": 60, "threshold": 50, "secn": 70, "both": 60, "pseudo": 50, "contra": 60}

    def scores(study, arm, score):
        return (
            {r: means[arm] + r + 0.01 * len(arm) * (r - 2) for r in range(5)}
            if arm in means
            else {}
        )

    verdicts = [row[1] for row in claims_table(scores, "").rows]
    assert verdicts == [
        "supported",
        "contradicted",
        "unresolved",
        "unresolved",
        "unresolved",
        "contradicted",
    ]
