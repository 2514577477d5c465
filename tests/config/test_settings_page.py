"""Holds the settings page to the reader: what a row promises is accepted, and nothing else is."""

import operator
import re

import pytest
from support import ROOT

from eln_study.config.overrides import flatten, layer, resolve, setting_fields
from eln_study.config.yaml_file import from_python, parse
from eln_study.errors import InputError

PAGE = (ROOT / "docs/settings.md").read_text(encoding="utf-8")
ROWS = {key: rest for key, *rest in re.findall(r"(?m)^\| `(\S+)` \| (.*?) \| (.*?) \|", PAGE)}
SIGNS = {"≥": operator.ge, ">": operator.gt, "≤": operator.le, "<": operator.lt}
EXAMPLES = {"timm/NAME": "timm/resnet18"}
WORDS = {word for takes, _ in ROWS.values() for word in re.findall("`(.*?)`", takes)}
ROOM = {
    "cache.enabled": {"model.frozen": True, "data.resize": 64, "data.crop": 64},
    "eln.aux_decoders": {"eln.alphas": [1] * 100},
    "eln.alphas": {"eln.aux_decoders": 0},
    "data.crop": {"batch.labeled": 2, "batch.unlabeled": 2},
    "batch.": {"data.crop": 16, "model.head": "linear", "filter": "none"},
    "loss.terms.": {"loss.terms.NAME.class": "module:Class"},
}
"""Other settings, chosen so that no value is refused for their sake."""


def read(key, node):
    room = next((others for start, others in ROOM.items() if key.startswith(start)), {})
    given = from_python({}, "test")
    given.value[key] = node
    return resolve(layer(flatten(from_python(room, "test"), "room"), flatten(given, "test")))


def bounds(text):
    found = re.findall(r"([≥>≤<]) (-?[\d.]+)", text.replace(",", ""))
    return [(SIGNS[sign], float(end)) for sign, end in found]


def is_number(value, text):
    kinds = (int,) if "integer" in text else (int, float)
    return type(value) in kinds and all(holds(value, end) for holds, end in bounds(text))


def is_list(value, text):
    most, count, items, last = re.fullmatch(
        r"list of (up to )?(\d+ )?(.*?)(?: \(the last (.*)\))?", text
    ).groups()
    if not isinstance(value, list) or (count and not most and len(value) != int(count)):
        return False
    if items.endswith("names"):  # no probe is a name
        return not value
    fits = all(is_number(item, items) for item in value) and len(value) <= int(count or 10**9)
    return fits and (not last or is_number(value[-1], last))


def promised(value, takes):
    def fits(form):
        match form.split()[0]:
            case "integer" | "number":
                return is_number(value, form)
            case "list":
                return is_list(value, form)
            case "a":  # single value
                return is_number(value, takes)
            case "boolean":
                return isinstance(value, bool)
            case "mapping":
                return isinstance(value, dict)
            case "text" | "path":
                return not isinstance(value, list | dict)
            case "regular":
                return not isinstance(value, list | dict) and value != "("
        assert re.fullmatch(r"`\S+`(, `\S+`)*", form), f"'{form}' is not understood"
        return value in [EXAMPLES.get(word, word) for word in re.findall("`(.*?)`", form)]

    return any(map(fits, takes.split(", or ")))


def probes(key, takes):
    ends = {int(end) + step for _, end in bounds(takes) for step in (-1, 0, 1)}
    numbers = sorted({-(10**12), -1, 0, 0.5, 0.75, 1, 2, 16, 10**12, *ends})
    words = WORDS if "`" in takes else ["auto"]
    yield from (*numbers, True, "(", {0: "void"}, *(EXAMPLES.get(word, word) for word in words))
    for number in numbers if "list" in takes else [1]:
        for length in (0, 1, 2, 3, 4, 5, 32, 33):
            if key == "data.intensity":  # low is below high
                yield [number + place for place in range(length)]
            elif length != 1 or "single" not in takes:  # [1] may pass for the single value
                yield [number] * length


def test_every_setting_has_a_row():
    assert ROWS.keys() == setting_fields().keys()


@pytest.mark.parametrize("key", ROWS)
def test_a_setting_takes_what_its_row_says(key):
    takes, default = ROWS[key]
    unset = None
    if default != "required":
        unset = read(key, parse(default.strip("`"), "page", ROOT, lines=False))
        field = setting_fields()[key]
        assert unset == read(key, from_python(field.get_default(call_default_factory=True), "test"))
    for value in probes(key, takes):
        try:
            settings = read(key, from_python(value, "test"))
        except InputError:
            assert not promised(value, takes), f"{value!r} is refused"
        else:
            assert promised(value, takes) or settings == unset, f"{value!r} is accepted"
