"""Semi-supervised methods, one a file, with their losses and filters."""

from eln_study.config.settings import Settings
from eln_study.config.value_types import import_class
from eln_study.methods.base import Method
from eln_study.methods.cps import Cps
from eln_study.methods.eln import ElnMethod
from eln_study.methods.unimatch import UniMatch
from eln_study.methods.unimatch_v2 import UniMatchV2

__all__ = ["Method", "method_class"]

_BUILT_IN = {"eln": ElnMethod, "unimatch": UniMatch, "unimatch_v2": UniMatchV2, "cps": Cps}


def method_class(settings: Settings) -> type[Method]:
    if settings.supervised:
        return Method
    return _BUILT_IN.get(settings.method) or import_class(settings.method, Method)
