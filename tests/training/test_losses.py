import json
import math
from pathlib import Path

import pytest
import torch

from eln_study.training import losses

VECTORS = json.loads((Path(__file__).parents[1] / "fixtures" / "loss_vectors.json").read_text())
EXPECTED = VECTORS["expected"]


def maps(name, dtype=torch.float64):
    """[..., pixel] as (..., 2, 3)."""
    return torch.tensor(VECTORS[name], dtype=dtype).unflatten(-1, (2, 3))


def logits(name):
    """[..., pixel, channel] as (..., channel, 2, 3)."""
    return torch.tensor(VECTORS[name], dtype=torch.float64).transpose(-1, -2).unflatten(-1, (2, 3))


TRUTH = maps("labels", torch.long)
KEEP = maps("eln_logits_on_teacher") > 0
PSEUDO = logits("teacher_logits").argmax(1)


def embeddings():
    return [
        torch.tensor(VECTORS[f"{who}_embeddings"]).double().flatten(0, 1)
        for who in ("student", "teacher")
    ]


def test_sup():
    assert losses.sup_loss(logits("main_logits"), TRUTH).item() == pytest.approx(
        EXPECTED["sup"], abs=1e-6
    )


def test_aux():
    main = losses.cross_entropy(logits("main_logits"), TRUTH)
    pairs = zip(logits("aux_logits"), VECTORS["alphas"], strict=True)
    terms = [losses.aux_loss(own, TRUTH, main, alpha) for own, alpha in pairs]
    assert [gate.tolist() for _, gate in terms] == EXPECTED["gates"]
    assert sum(loss.item() for loss, _ in terms) == pytest.approx(EXPECTED["aux"], abs=1e-6)


def test_eln():
    predicted = losses.argmax(torch.cat([logits("main_logits"), *logits("aux_logits")]))
    loss = losses.eln_loss(maps("eln_logits").flatten(0, 1), predicted, TRUTH.repeat(3, 1, 1))
    assert loss.item() == pytest.approx(EXPECTED["eln"], abs=1e-6)


def test_pseudo():
    loss = losses.pseudo_loss(logits("student_logits"), PSEUDO, KEEP, torch.ones_like(KEEP))
    assert loss.item() == pytest.approx(EXPECTED["pseudo"], abs=1e-6)


def test_contra_whole_and_in_chunks(monkeypatch):
    gradients = []
    for pairs in (2**22, 40):
        monkeypatch.setattr(losses, "PAIRS_PER_CHUNK", pairs)
        student, teacher = embeddings()
        loss = losses.contra_loss(
            student.requires_grad_(), teacher, PSEUDO.flatten(), KEEP.flatten(), 0.5
        )
        assert loss.item() == pytest.approx(EXPECTED["contra"], abs=1e-6)
        gradients += torch.autograd.grad(loss, student)
    torch.testing.assert_close(*gradients)


def test_pooled_contra_against_plain_loops():
    student, teacher = embeddings()
    labels, kept = PSEUDO.flatten().tolist(), KEEP.flatten().nonzero()[:, 0].tolist()
    terms = []
    for label in {labels[i] for i in kept}:
        own, sums = [i for i in kept if labels[i] == label], {True: 0, False: 0}
        for i in own:
            for j in kept:
                sums[labels[j] == label] += math.exp(
                    torch.cosine_similarity(teacher[i], student[j], 0) / 0.5
                )
        terms.append(-math.log(sums[True] / (sums[True] + sums[False])) / len(own))
    loss = losses.pooled_contra_loss(
        student,
        teacher,
        PSEUDO.flatten(),
        KEEP.flatten(),
        PSEUDO[KEEP].bincount(minlength=4),
        tau=0.5,
    )
    assert loss.item() == pytest.approx(sum(terms) / len(terms), abs=1e-9)


VOID, NOTHING, ZEROS = torch.full_like(TRUTH, 255), torch.zeros_like(KEEP), torch.zeros(18).long()


def rows(x):
    return x.reshape(18, 3)


@pytest.mark.parametrize(
    "empty",
    [
        lambda x: losses.sup_loss(x, VOID),
        lambda x: losses.aux_loss(x, VOID, torch.zeros(3), 2)[0],
        lambda x: losses.eln_loss(x[:, 0], PSEUDO, VOID),
        lambda x: losses.pseudo_loss(x, PSEUDO, NOTHING, NOTHING),
        lambda x: losses.contra_loss(rows(x), rows(x), ZEROS, NOTHING.flatten(), 0.5),
        lambda x: losses.contra_loss(rows(x), rows(x), ZEROS, KEEP.flatten(), 0.5),  # no negatives
        lambda x: losses.pooled_contra_loss(
            rows(x), rows(x), ZEROS, NOTHING.flatten(), ZEROS[:3], tau=0.5
        ),
    ],
)
def test_an_empty_set_gives_a_differentiable_zero(empty):
    x = logits("main_logits").float().requires_grad_()
    loss = empty(x)
    loss.backward()
    assert loss == 0 and (x.grad == 0).all()


@pytest.mark.parametrize("shift", [0, 1])
def test_eln_is_unweighted_with_no_errors_or_only_errors(shift):
    loss = losses.eln_loss(torch.zeros(3, 2, 3), PSEUDO + shift, PSEUDO)
    assert loss.item() == pytest.approx(math.log(2))


def test_contra_is_finite_at_a_tiny_temperature():
    student, teacher = (part.float() for part in embeddings())
    assert losses.contra_loss(student, teacher, PSEUDO.flatten(), KEEP.flatten(), 1e-4).isfinite()
