import pytest
from support import plan_of, settings_of, write_study

from eln_study.config.overrides import parse_assignments
from eln_study.errors import InputError


@pytest.mark.parametrize(
    "change",
    [
        *({"data.generated.train": 1e9}, {"model.width": 100000}, {"eln.channels": 1e6}),
        *({"batch.labeled": 1e6}, {"steps.semi": 1e15}, {"data.crop": 16384}),
    ],
    ids=str,
)
def test_absurd_sizes_are_refused_with_their_limit(change):
    with pytest.raises(InputError, match=r"(less than or equal|up) to \d"):
        settings_of(change)


@pytest.mark.parametrize("first", ["x" * 100_000, "{? " + "x" * 100_000 + " : 1}"], ids=len)
def test_aliases_that_repeat_a_long_text_are_refused_as_they_are_read(first, tmp_path):
    levels = ", ".join(f"&a{n + 1} [{f'*a{n}, ' * 9}]" for n in range(4))
    options = f"filter_options.words: [&a0 {first}, {levels}]"
    recipe = write_study(tmp_path, options, "recipe")
    for read in (
        lambda: plan_of(tmp_path, f"set:\n  {options}"),
        lambda: settings_of(recipe=recipe),
        lambda: parse_assignments([options.replace(": ", "=", 1)]),
    ):
        with pytest.raises(InputError, match=r"^.{1,600}aliases expand to more .* characters"):
            read()
