import pytest
from hypothesis import given
from hypothesis import strategies as st

from eln_study.data.catalog import Sample
from eln_study.data.ingest.splits.list_file import select
from eln_study.errors import InputError

IDS = ["a/001", "b/001", "b/002", "my café", "v1.2"]
SAMPLES = [Sample(name, f"/data/images/{name}.jpg", None) for name in IDS]
FORMS = [
    "{}",
    "{}.jpg",
    "  {}.JPG ",
    "/other/pc/images/{0}.jpg /other/pc/masks/{0}.png",
    "C:/x/{0}.jpg\t{0}.png",
    '"{0}.jpg","{0}.png"',
    "./{}.png",
]


@given(
    st.lists(st.sampled_from(range(len(IDS))), min_size=1),
    st.sampled_from(FORMS),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n \n"]),
    st.sampled_from(["/", "\\"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_every_way_of_writing_a_list(tmp_path_factory, chosen, form, ending, slash, encoding):
    path = tmp_path_factory.getbasetemp() / "list.txt"
    path.write_bytes(
        ending.join(form.format(IDS[n]) for n in chosen).replace("/", slash).encode(encoding)
    )
    assert select(path, SAMPLES, "data.train_list") == sorted(set(chosen))


@given(st.binary(max_size=40) | st.text('ab/012. \n"', max_size=20).map(str.encode))
def test_any_bytes_are_read_or_refused_by_name(tmp_path_factory, content):
    (path := tmp_path_factory.getbasetemp() / "any.txt").write_bytes(content)
    try:
        assert set(select(path, SAMPLES, "data.train_list")) <= set(range(len(IDS)))
    except InputError as error:
        assert "any.txt" in str(error)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("b/002\n001", ":2: '001' could be 2 images"),
        ("a/002", "'a/002' was not found"),
        ("\n", "is empty"),
    ],
)
def test_refusals(tmp_path, text, message):
    (tmp_path / "list.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        select(tmp_path / "list.txt", SAMPLES, "data.train_list")
