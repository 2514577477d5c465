"""What has to be known of a method and a filter before torch is imported."""

from dataclasses import dataclass
from typing import Any

from eln_study.config.phases import Phase
from eln_study.config.value_types import parse_switch

FILTERS = (
    *("eln", "secn", "threshold", "freematch", "softmatch", "entropy"),
    *("none", "oracle", "supervised"),
)
NETWORK_FILTERS = ("eln", "secn")


@dataclass(frozen=True)
class MethodTraits:
    """A user's method shows these when it is tried. A test holds the built-in ones to theirs."""

    first_phase: Phase = "semi"
    """Earlier phases are the same for every method, and are shared."""
    views: int = 0
    """How many perturbed views of the unlabelled batch it asks for."""
    has_filter: bool = False
    has_teacher: bool = False
    scores: tuple[str, ...] = ()
    """The names of the scores that it adds."""


@dataclass(frozen=True)
class Traits:
    """Of all the classes in one training."""

    method: MethodTraits
    filter_learns: bool = False
    loads_eln_weights: bool = False
    """The filter has ELN's network, or is a user's subclass of one that has."""
    filter_ranks: bool = True
    """False if the filter's scores were NaN when it was tried."""
    scheduled: bool = False
    """A user's class may read how far `semi` has come, so its steps depend on their number."""

    @property
    def trains_filter(self) -> bool:
        """And with it the auxiliary decoders."""
        return self.method.has_filter and self.filter_learns


METHODS = {
    "eln": MethodTraits(views=1, has_filter=True, has_teacher=True),
    "unimatch": MethodTraits(views=2, has_filter=True),
    "unimatch_v2": MethodTraits(views=2, has_filter=True, has_teacher=True),
    "cps": MethodTraits(first_phase="eln", scores=("method/peer_miou",)),
}

_UNIMATCH = {
    "filter": "threshold",
    "threshold": 0.95,
    "augment.jitter": (0.5, 0.5, 0.5, 0.25),
    "augment.jitter_chance": 0.8,
    "augment.blur": 0.5,
    "augment.cutmix": 0.5,
    "augment.cutmix_area": (0.02, 0.4),
    "augment.rescale": (0.5, 2.0),
}
_PUBLISHED: dict[str, dict[str, Any]] = {
    "unimatch": _UNIMATCH,
    "unimatch_v2": _UNIMATCH | {"beta": 0.996},
    "cps": {"filter": "none", "loss.pseudo": 1.5, "augment.rescale": (0.5, 2.0)},
}
_ON_CITYSCAPES: dict[str, dict[str, Any]] = {
    "unimatch": {"loss.ohem": 100_000, "threshold": 0},
    "unimatch_v2": {"loss.ohem": 100_000},
    "cps": {"loss.ohem": 50_000, "loss.pseudo": 6},
}


def published_settings(given: dict[str, Any]) -> dict[str, Any]:
    """A method's own defaults. A recipe, a study and the command line all win over them."""
    method = str(given.get("method"))
    published = dict(_PUBLISHED.get(method, {}))
    if given.get("data.layout") == "cityscapes":
        published |= _ON_CITYSCAPES.get(method, {})
    if parse_switch(given.get("cache.enabled")) is True:
        published.pop("augment.rescale", None)
    return published
