import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from support import PUBLIC, catalog_of, needs_public_data, save, settings_of

from eln_study.config.data_settings import Data
from eln_study.config.seeds import Streams
from eln_study.data.ingest.splits.groups import units
from eln_study.data.subsets import choose_subset
from eln_study.errors import InputError


def scans(root, patients, split="train", frames=(1, 2)):
    for patient in patients:
        for frame in frames:
            for number in range(1 + patient % 3):
                image = np.random.default_rng([patient, frame, number]).integers(256, size=(8, 8))
                name = f"{split}/p{patient}_f{frame}_{number}.png"
                save(root / "images" / name, image.astype(np.uint8))
                save(root / "masks" / name, np.uint8(image > 99))
    return root


def groups(samples):
    return {sample.group for sample in samples}


def test_held_out_splits_and_subsets_take_whole_groups(tmp_path):
    catalog = catalog_of(scans(tmp_path, range(10)), group=r"p\d+")
    assert len(groups(catalog.val)) == 2 and not groups(catalog.val) & groups(catalog.train)
    before = set()
    for ratio, count in ((0.01, 1), (0.25, 2), (0.5, 4)):
        subset = choose_subset(catalog, Data(labeled=ratio), Streams(0, 1))
        labeled = groups(catalog.train[n] for n in subset.labeled)
        assert len(labeled) == count and before < labeled
        assert not labeled & groups(catalog.train[n] for n in subset.unlabeled)
        before = labeled


@pytest.mark.parametrize(
    ("given_", "group", "volume"),
    [
        ({}, "", ""),
        ({"group": r"p\d+"}, "p0", "p0"),
        ({"group": r"p(\d+)_f\d"}, "0", "0"),
        ({"volume": r"p\d+_f\d"}, "p0_f1", "p0_f1"),
        ({"group": r"p\d+", "volume": r"p\d+_f\d"}, "p0", "p0_f1"),
    ],
)
def test_what_the_patterns_find(tmp_path, given_, group, volume):
    first = catalog_of(scans(scans(tmp_path, [0, 1]), [2], "val"), **given_).train[0]
    assert (first.group, first.volume) == (group, volume)


@pytest.mark.parametrize("split", ["train", "test"])
def test_a_group_on_both_sides_is_refused(tmp_path, split):
    scans(scans(scans(tmp_path, [0, 1]), [2], "val"), [2], split, frames=[3])
    with pytest.raises(InputError, match=r"(?s)both sides.*p2: p2_f"):
        catalog_of(tmp_path, group=r"p\d+")


def test_bad_patterns_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"(?s)data\.group.*nothing in 4 name.*p1_f1_0"):
        catalog_of(scans(tmp_path, [0, 1]), group="p0")
    with pytest.raises(InputError, match=r"data\.group.*regular expression"):
        settings_of({"data.group": "p("})


def test_a_list_that_parts_a_group_is_noticed(tmp_path):
    catalog = catalog_of(scans(scans(tmp_path, [0, 1]), [2], "val"), group=r"p\d+")
    (listed := tmp_path / "list.txt").write_text("p0_f1_0")
    (notice,) = choose_subset(catalog, Data(labeled_list=str(listed)), Streams(0, 0)).notices
    assert "a part of 1 group(s), such as p0" in notice


@given(st.lists(st.sets(st.integers(0, 9), max_size=3), min_size=1, max_size=12))
def test_units_are_connected_components(ties):
    touching = np.array([[bool(one & other) for other in ties] for one in ties])
    assert units(ties) == connected_components(touching)[1].tolist()


@needs_public_data
def test_acdc_has_its_patients_and_volumes():
    catalog = catalog_of(PUBLIC / "acdc", group=r"patient\d+", volume=r"patient\d+_frame\d+")
    assert len(groups(catalog.train)) == 70
    assert [len({s.volume for s in split}) for split in (catalog.val, catalog.test)] == [20, 40]
    data = Data(labeled_list=str(PUBLIC / "acdc/splits/3_patients.txt"))
    subset = choose_subset(catalog, data, Streams(0, 0))
    assert len(groups(catalog.train[n] for n in subset.labeled)) == 3 and not subset.notices
