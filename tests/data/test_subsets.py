import numpy as np
import pytest
from support import catalog_of, plan_of, save

from eln_study.config.data_settings import Data
from eln_study.config.seeds import Streams
from eln_study.data.catalog import Catalog, Sample
from eln_study.data.generated import draw
from eln_study.data.subsets import choose_subset
from eln_study.errors import InputError
from eln_study.report.html import data_lines
from eln_study.report.results import Results
from eln_study.report.text.formatting import data_note, text_of


def catalog_with(held, per_group=0):
    train = [
        Sample(f"{n}", "", "", classes=own, group=f"g{n // per_group}" if per_group else "")
        for n, own in enumerate(held)
    ]
    return Catalog("", "", tuple("abcdef"), tuple(train), (), ())


def labeled(catalog, amount, replicate=0, subset="covering"):
    data = Data(labeled=amount, subset=subset)
    return set(choose_subset(catalog, data, Streams(0, replicate)).labeled)


RARE = [(0, 2 + n // 40) if n % 40 < 4 and n < 120 else (0, 1) for n in range(200)]
"""Classes 2, 3 and 4 are in four images each, and class 5 in none."""


@pytest.mark.parametrize("per_group", [0, 2])
def test_covering_subsets_hold_every_class_and_are_nested(per_group):
    catalog, seen = catalog_with(RARE, per_group), set()
    for replicate in range(10):
        small, medium, large = (labeled(catalog, count, replicate) for count in (4, 12, 50))
        assert {number for n in small for number in RARE[n]} == {0, 1, 2, 3, 4}
        assert min(sum(number in RARE[n] for n in medium) for number in range(5)) >= 3
        assert small < medium < large
        assert len(medium) == 12 * (per_group or 1)
        assert len(large - labeled(catalog, 50, replicate, "random")) <= 9 * (per_group or 1)
        seen.add(frozenset(medium))
    assert len(seen) == 10


def test_a_tiny_subset_takes_the_images_with_most_classes():
    held = [(n % 4,) for n in range(60)] + [(0, 1), (2, 3)]
    assert all(labeled(catalog_with(held), 2, replicate) == {60, 61} for replicate in range(10))


def test_random_subsets_are_the_start_of_one_permutation():
    order = np.random.default_rng(Streams(0, 3)("subset")).permutation(200)
    for amount in (21, 0.105):
        assert labeled(catalog_with(RARE), amount, 3, "random") == set(order[:21])
    assert len(labeled(catalog_with(RARE), 1, subset="random")) == 200


def test_a_speck_is_taken_only_where_a_class_has_nothing_else(tmp_path):
    for n in range(13):
        mask = np.zeros((40, 40), np.uint8)
        mask[n : n + (20 if n == 5 else 2), :3] = 1
        mask[30:32, 30:33] = 2 * (n == 8)
        name = f"{'val' if n == 12 else 'train'}/{chr(97 + n)}.png"
        save(tmp_path / "masks" / name, mask)
        save(
            tmp_path / "images" / name,
            np.random.default_rng(n).integers(256, size=(40, 40), dtype=np.uint8),
        )
    catalog = catalog_of(tmp_path, accept=["stray_ids"])
    assert all(labeled(catalog, 2, replicate) == {5, 8} for replicate in range(10))


def test_a_study_compares_both_ways_and_its_report_says_so(tmp_path):
    plan = plan_of(
        tmp_path, "replicates: 4\narms: {a: {}, b: {data.subset: covering}}", "data.labeled=3"
    )
    for trial in (trial for trial in plan.trials if trial.arm.name == "b"):
        masks = [
            draw(trial.catalog.generated, trial.catalog.train[n].id)[1]
            for n in trial.subset.labeled
        ]
        assert (len(masks), len(np.unique(masks))) == (3, 5)
    results = Results(plan.record())
    assert "covering subsets for 'b'" in data_note(results)
    assert "covering" not in data_note(results, ["a"])
    results = Results(plan_of(tmp_path, "set: {data.subset: covering, data.labeled: 3}").record())
    assert "3 of them labelled, drawn to cover the classes" in data_lines(results)[0]
    assert text_of("data.labeled", results.plan.settings["data.labeled"]) == "3"


@pytest.mark.parametrize(
    ("amount", "said"),
    [("41", "only 40 training images"), ("2.5", "whole number"), ("200%", "whole number")],
)
def test_an_impossible_count_is_refused(tmp_path, amount, said):
    with pytest.raises(InputError, match=said):
        plan_of(tmp_path, "replicates: 1", f"data.labeled={amount}")
