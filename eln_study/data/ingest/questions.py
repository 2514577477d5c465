"""A reading of the data is certain, or it is a question that stops before any training.

Checks return findings. A string is a notice: it reports a reading that is right anyway. A
`Question` stays open until a setting decides it, or `data.accept` names it.
"""

import json
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from eln_study.config.data_settings import Data, QuestionName
from eln_study.data.catalog import Catalog
from eln_study.errors import InputError

Reading = tuple[str, Mapping[str, object]]
"""What the data may mean, and the settings under `data` that say so."""


class Question(NamedTuple):
    name: QuestionName
    evidence: str
    as_read: str
    """What the data means if it is read as it is now."""
    others: Sequence[Reading] = ()


Findings = list[str | Question]


class OpenQuestionsError(InputError):
    questions: Sequence[Question] = ()
    catalog: Catalog | None = None
    """The data as it is read, where reading came that far."""


def to_notices(
    findings: Iterable[str | Question], data: Data, catalog: Catalog | None = None
) -> tuple[str, ...]:
    """The notices, with one for each accepted question. Raises with all the open questions."""
    notices, questions = [], []
    for found in findings:
        if isinstance(found, str):
            notices.append(found)
        elif found.name in data.accept:
            notices.append(f"The question '{found.name}' is answered: {found.as_read}.")
        else:
            questions.append(found)
    if not questions:
        return tuple(dict.fromkeys(notices))
    message = f"the data leaves {len(questions)} question(s) open, on which the scores depend."
    for name, evidence, as_read, others in questions:
        accepted = (f"{as_read}, as it is read now", {"accept": [*data.accept, name]})
        message += f"\n\n{name}: {evidence}\nChoose a reading:{readings(*others, accepted)}"
    if len(questions) > 1:
        message += "\n\nTo accept several readings, name them in one data.accept list."
    error = OpenQuestionsError(message)
    error.questions = questions
    error.catalog = catalog and replace(catalog, notices=tuple(notices))
    raise error


def to_paste(settings: Mapping[str, object]) -> str:
    """`--set` options for settings under `data`."""
    return " ".join(f"--set {shlex.quote(f'data.{k}={_yaml(v)}')}" for k, v in settings.items())


def readings(*choices: Reading) -> str:
    """A line for each way to read the data, with the settings that choose it."""
    return "".join(f"\n  {what}: {to_paste(settings)}" for what, settings in choices)


def some(names: Sequence[str], most: int) -> str:
    """The first `most` names on one line, and the number of the others."""
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown


def _yaml(value: object, inside: bool = False) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_yaml(to, True)}" for key, to in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(_yaml(item, True) for item in value) + "]"
    if inside and not re.fullmatch(r"(?!(?i:null|true|false)$)[A-Za-z]\w*", str(value)):
        return json.dumps(value, ensure_ascii=False)
    return str(value)
