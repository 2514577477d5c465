import pytest
from support import settings_of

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
