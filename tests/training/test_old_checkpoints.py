"""torch's oldest format. torch can no longer write it, but its own reader checks our writer."""

import io
import pickle
import random
import struct
import tarfile
from collections import OrderedDict

import pytest
import torch
import torchvision
from support import same_weights

from eln_study.config.settings import Network
from eln_study.errors import InputError
from eln_study.models.checkpoints import read_state
from eln_study.models.encoders import build_encoder
from eln_study.models.pretrained import load_pretrained

STORAGES = {torch.float32: torch.FloatStorage, torch.int64: torch.LongStorage}


class OldParameter:
    def __init__(self, data):
        self.data = data

    def __reduce__(self):
        return torch.nn.Parameter, (), (self.data, None, None, True, False)


def integers(*values):
    return struct.pack(f"<{len(values)}q", *values)


def write_old(path, stored):
    """Each tensor lies at an offset, in a storage that is a part of another."""
    found = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, one):
            if not isinstance(one, torch.Tensor):
                return None
            found.append(one)
            return str(3 * len(found) - 1)

    Pickler(main := io.BytesIO(), protocol=2).dump(stored)
    storages, tensors, parts = [pickle.dumps(len(found), 2)], [pickle.dumps(len(found), 2)], []
    for number, tensor in enumerate(found):
        whole, part, key = range(3 * number, 3 * number + 3)
        values = torch.tensor([], dtype=tensor.dtype).set_(tensor.untyped_storage())
        values = torch.cat([values.new_ones(3), values])
        storages += [pickle.dumps((whole, "cpu", STORAGES[tensor.dtype]), 2)]
        storages += [integers(len(values)), values.numpy().tobytes()]
        parts.append((part, whole, 1, len(values) - 1))
        tensors += [pickle.dumps((key, part, torch.FloatTensor), 2)]
        tensors += [integers(tensor.ndim, *tensor.shape, *tensor.stride(), 2)]
    members = {
        "pickle": main.getvalue(),
        "tensors": b"".join(tensors),
        "storages": b"".join(storages) + pickle.dumps(parts, 2),
    }
    with tarfile.open(path, "w") as archive:
        for name, content in members.items():
            (info := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return str(path)


def small_state():
    turned = torch.arange(6.0).view(2, 3).T
    return OrderedDict(weight=OldParameter(turned), mean=torch.rand(4), count=torch.tensor([7]))


def test_it_is_read_as_torch_reads_it(tmp_path):
    path = write_old(tmp_path / "old.pth", small_state())
    ours, theirs = read_state(path, "model.weights"), torch.load(path, weights_only=False)
    assert list(ours) == list(theirs) == ["weight", "mean", "count"]
    assert ours["weight"].tolist() == [[0, 3], [1, 4], [2, 5]]
    assert all(ours[key].equal(theirs[key]) for key in theirs)


def test_a_resnet_from_before_batchnorm_counted_its_batches_loads(tmp_path):
    model = torchvision.models.resnet18()
    state = {k: OldParameter(v) for k, v in model.state_dict().items() if "num_batches" not in k}
    network = Network(backbone="resnet18", weights=write_old(tmp_path / "old.pth", state))
    load_pretrained(encoder := build_encoder(network), network, "model.weights")
    assert same_weights(encoder.layer4, model.layer4)


def test_no_pickled_code_is_run(tmp_path):
    class Writes:
        def __reduce__(self):
            return open, (str(tmp_path / "written"), "w")

    with pytest.raises(InputError, match="not a file of plain tensors"):
        read_state(write_old(tmp_path / "old.pth", {"weight": Writes()}), "model.weights")
    assert not (tmp_path / "written").exists()


def test_a_file_that_is_cut_short_is_refused_or_read_whole(tmp_path):
    path = tmp_path / "old.pth"
    whole = read_state(write_old(path, small_state()), "model.weights")
    content = path.read_bytes()
    used = len(content.rstrip(b"\0"))
    for length in random.Random(0).sample(range(used), 60):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match="not a file of plain tensors"):
            read_state(str(path), "model.weights")
    path.write_bytes(content[: used + 1024])
    assert read_state(str(path), "model.weights")["mean"].equal(whole["mean"])
