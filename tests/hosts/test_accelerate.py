"""Models that were loaded with a device map."""

import pytest
import torch

import wlra_compress as wlra
from tests.hosts.families import SIZES, batch, dense, hf, logits, small
from tests.models import assert_near

pytest.importorskip("accelerate")
PARTS = [f"transformer.{name}" for name in ("wte", "wpe", "drop", "h.0", "h.1", "ln_f")]
TIED_ON_DISK = "wte", "lm_head", "h.0"


def offloaded(model, folder, *on_disk):
    model.save_pretrained(folder)
    places = {name: "disk" if name.endswith(on_disk) else "cpu" for name in (*PARTS, "lm_head")}
    return hf.AutoModelForCausalLM.from_pretrained(
        folder, device_map=places, offload_folder=folder / "offloaded"
    )


@pytest.mark.parametrize(
    ("on_disk", "size"), [(("h.1",), "rank"), (TIED_ON_DISK, "rank"), (TIED_ON_DISK, "packed")]
)
def test_an_offloaded_model_gives_what_a_resident_one_does(on_disk, size, tmp_path):
    model, expected = offloaded(dense("gpt2"), tmp_path, *on_disk), logits(small("gpt2", size))
    assert wlra.evaluate(model, [batch()]) == wlra.evaluate(dense("gpt2"), [batch()])
    assert (
        wlra.calibrate(model, [batch()]).keys() == wlra.calibrate(dense("gpt2"), [batch()]).keys()
    )
    assert_near(logits(wlra.compress(model, [batch()], **SIZES[size]).model), expected)
    assert any(parameter.is_meta for parameter in model.parameters())
    assert torch.equal(logits(model), logits(dense("gpt2")))
    wlra.compress(model, [batch()], **SIZES[size], inplace=True)
    model.to("cpu").save_pretrained(tmp_path / "small")
    assert_near(logits(wlra.load(tmp_path / "small")), expected)


@pytest.mark.parametrize("size", SIZES)
def test_a_compressed_model_loads_under_a_map_that_offloads(size, tmp_path):
    with pytest.warns(UserWarning, match="stay in memory"):
        model = offloaded(small("gpt2", size), tmp_path, "h.1")
    assert torch.equal(logits(model), logits(small("gpt2", size)))
