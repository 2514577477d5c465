"""The names that a `backbone` setting takes."""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field

from eln_study.config.references import is_reference
from eln_study.config.values import PathText
from eln_study.errors import suggest

TIMM, HUB = "timm/", "hf://"
BuiltIn = Literal["narrow", "resnet18", "resnet34", "resnet50", "resnet101"]


def _known(name: Any) -> Any:
    built_in = get_args(BuiltIn)
    if name in built_in or is_reference(name):
        return name
    if not isinstance(name, str) or not name.startswith(TIMM):
        hint = suggest(str(name), built_in)
        raise ValueError(
            f"should be one of {', '.join(built_in)}, {TIMM}NAME or module:Class.{hint}"
        )
    import timm

    model = name.removeprefix(TIMM)
    known = timm.list_pretrained() if "." in model else timm.list_models()
    if model not in known:
        hint = suggest(name, [TIMM + other for other in known if other[:3] == model[:3]])
        raise ValueError(f"is not a model of timm {timm.__version__}.{hint}")
    return name


def _check_address(weights: str | None) -> str | None:
    address = rf"{HUB}[\w.-]+/[\w.-]+(@[\w./-]+)?"
    if weights and weights.startswith(HUB) and not re.fullmatch(address, weights):
        raise ValueError(f"should be {HUB}OWNER/NAME, or {HUB}OWNER/NAME@REVISION")
    return weights


WeightsSource = Annotated[PathText, AfterValidator(_check_address)]
Backbone = Annotated[BuiltIn | Annotated[str, Field(pattern=f"^{TIMM}|:")], BeforeValidator(_known)]
