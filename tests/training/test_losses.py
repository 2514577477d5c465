import itertools
import json
import math
from pathlib import Path

import pytest
import torch

from eln_study.methods import losses
from eln_study.training.prediction import argmax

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
    terms = [losses.aux_loss(losses.cross_entropy(own, TRUTH), main, alpha) for own, alpha in pairs]
    assert [gate.tolist() for _, gate in terms] == EXPECTED["gates"]
    assert sum(loss.item() for loss, _ in terms) == pytest.approx(EXPECTED["aux"], abs=1e-6)


def test_eln():
    predicted = argmax(torch.cat([logits("main_logits"), *logits("aux_logits")]))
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
        lambda x: losses.aux_loss(losses.cross_entropy(x, VOID), torch.zeros(3), 2)[0],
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


def test_dice_matches_plain_loops():
    rng = torch.Generator().manual_seed(0)
    scores = torch.randn(2, 4, 3, 5, generator=rng).double()
    labels = torch.tensor([0, 1, 3, 255, 0]).expand(2, 3, 5)
    weight = torch.rand(2, 3, 5, generator=rng).double() * (labels != 255)
    terms = []
    for number in (0, 1, 3):
        overlap = sizes = 0
        for image, y, x in itertools.product(range(2), range(3), range(5)):
            powers = [math.exp(score) for score in scores[image, :, y, x].tolist()]
            p, true = powers[number] / sum(powers), labels[image, y, x].item() == number
            overlap += weight[image, y, x].item() * p * true
            sizes += weight[image, y, x].item() * (p + true)
        terms.append(1 - 2 * overlap / sizes)
    assert losses.dice_loss(scores, labels, weight).item() == pytest.approx(sum(terms) / 3)


def test_dice_over_no_pixels_is_a_zero_with_a_gradient():
    scores = logits("main_logits").requires_grad_()
    loss = losses.dice_loss(scores, TRUTH, torch.zeros_like(TRUTH, dtype=torch.bool))
    loss.backward()
    assert loss == 0 and (scores.grad == 0).all()


@pytest.mark.parametrize("pooled", [False, True])
def test_weighted_contra_matches_plain_loops(pooled):
    rng, labels = torch.Generator().manual_seed(0), [0, 1, 0, 2, 1, 0, 1]
    weights = [1, 0.5, 0.25, 0.1, 0, 0.8, 0.3]
    student, teacher = torch.randn(2, 7, 3, generator=rng).double()
    anchors, keys = (teacher, student) if pooled else (student, teacher)
    d = [[math.exp(torch.cosine_similarity(a, k, dim=0) / 0.5) for k in keys] for a in anchors]
    members = [[i for i in range(7) if labels[i] == number] for number in range(3)]
    given = student, teacher, torch.tensor(labels), torch.tensor(weights, dtype=torch.float64)
    if pooled:

        def total(rows, columns):
            return sum(weights[i] * weights[j] * d[i][j] for i in rows for j in columns)

        expected = sum(-math.log(total(own, own) / total(own, range(7))) / 2 for own in members) / 3
        loss = losses.pooled_contra_loss(*given, torch.full((3,), 2), tau=0.5)
    else:
        expected = 0
        for i in range(7):
            own = members[labels[i]]
            others = sum(weights[j] * d[i][j] for j in range(7) if j not in own)
            pairs = sum(-weights[j] * math.log(d[i][j] / (d[i][j] + others)) for j in own)
            expected += weights[i] * pairs / sum(weights[j] for j in own) / sum(weights)
        loss = losses.contra_loss(*given, 0.5)
    assert loss.item() == pytest.approx(expected)
