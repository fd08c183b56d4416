import pytest
import torch
from safetensors.torch import load_file, save_file

from wlra_compress.kernels.sharing import address, copy_on_write


def loaded(tensor, folder):
    torch.save(tensor, folder / "tensor.pt")
    return torch.load(folder / "tensor.pt", weights_only=True)


def mapped(tensor, folder):
    save_file({"tensor": tensor}, folder / "tensor.safetensors")
    return load_file(folder / "tensor.safetensors")["tensor"]


SOURCES = {
    "fresh": lambda tensor, _: tensor,
    "slice": lambda tensor, _: tensor[2:],
    "NumPy": lambda tensor, _: torch.from_numpy(tensor.numpy()),
    "shared memory": lambda tensor, _: tensor.share_memory_(),
    "torch.load": loaded,
    "safetensors": mapped,
}


@pytest.mark.parametrize("written", [0, 1])
@pytest.mark.parametrize("source", SOURCES)
def test_a_write_to_one_leaves_the_other_alone(source, written, tmp_path):
    original = SOURCES[source](torch.ones(8), tmp_path)
    both = [original, copy_on_write(original)]
    assert source != "fresh" or address(both[0]) == address(both[1])
    assert both[1].untyped_storage().nbytes() == original.nbytes
    both.pop(written).zero_()
    assert both[0].all()
