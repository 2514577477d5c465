"""The links of the README and the manual lead somewhere."""

import re

import pytest
from manual import PAGES, prose


def links(page):
    """The file and the anchor of each link that stays in the repository."""
    found = re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / (target or page.name)).resolve(), anchor) for target, anchor in found]


def anchors(page):
    titles = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def broken(page):
    return [
        f"{path.name}#{anchor}".rstrip("#")
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_anchors_resolve(page):
    assert broken(page) == []


def test_the_readme_links_to_every_page():
    readme, *others = PAGES
    linked = {path for path, _ in links(readme)}
    assert [page.name for page in others if page.resolve() not in linked] == []


def test_a_broken_link_is_found(tmp_path):
    (page := tmp_path / "a.md").write_text(
        "# The `x` key\n```sh\n# comment\n```\n[1](#the-x-key) [2](a.md#comment) [3](b.md) [4](a.md)"
    )
    assert broken(page) == ["a.md#comment", "b.md"]
