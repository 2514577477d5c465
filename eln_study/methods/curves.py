"""The curves that a user's loss or filter logs."""

import re
from typing import TypeVar

import torch
from torch import Tensor, nn

from eln_study.scores import SCORES

Scalar = TypeVar("Scalar", Tensor, float)
_NAME = re.compile(r"\w[\w-]*(/\w[\w-]*)*", re.ASCII)
_OF_THE_LOOP = ("val/", "pseudo/", *SCORES)
_OF_METHODS = re.compile(r"kept|(main|aux\d+)/.*|loss/(sup|aux|eln|pseudo|contra)(_dice)?")


def check_name(name: str, what: str = "curve") -> None:
    if not _NAME.fullmatch(name):
        raise ValueError(f"MLflow cannot take '{name}' as a {what}. Name it as in 'my/value'")
    if what == "curve" and (name == "step" or name.startswith(_OF_THE_LOOP)):
        raise ValueError(f"'{name}' reads like one of our names. Call the curve 'my/{name}'")


class LoggingModule(nn.Module):
    """The base of `Loss` and `Filter`."""

    def __init__(self) -> None:
        super().__init__()
        self._pending_logs: dict[str, list[Tensor]] = {}

    def log(self, name: str, value: Scalar) -> Scalar:
        """Add a scalar to the curve `name`, and return it. A step's values are averaged."""
        check_name(name)
        if _OF_METHODS.fullmatch(name):
            raise ValueError(f"'{name}' is a built-in curve. Call yours 'my/{name}'")
        number = torch.as_tensor(value).detach().float()
        if number.numel() != 1:
            raise TypeError(f"log('{name}') takes a scalar, not shape {list(number.shape)}")
        self._pending_logs.setdefault(name, []).append(number.reshape(()).clone())
        return value


def take_logs(*modules: nn.Module, device: torch.device | str = "cpu") -> dict[str, Tensor]:
    """The mean of what these modules have logged under each name since the last call."""
    values: dict[str, list[Tensor]] = {}
    for module in modules:
        if isinstance(module, LoggingModule):
            for name, own in module._pending_logs.items():
                values.setdefault(name, []).extend(one.to(device) for one in own)
            module._pending_logs.clear()
    return {name: torch.stack(own).nanmean() for name, own in values.items()}
