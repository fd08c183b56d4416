"""Every way of saving gives the model back, or raises."""

import copy
import json
import subprocess
import sys
import warnings

import pytest
import torch
import torch.nn.functional as F
from huggingface_hub import PyTorchModelHubMixin
from peft import LoraConfig, get_peft_model
from torch import nn

import wlra_compress as wlra
from tests.hosts.families import SIZES, batch, dense, hf, logits, small
from tests.models import assert_near, mlp
from wlra_compress.layers import stored_bytes

both_sizes = pytest.mark.parametrize("size", SIZES)
LORA = {"r": 2, "target_modules": ["q_proj"], "init_lora_weights": False}


class Net(nn.Module, PyTorchModelHubMixin):
    def __init__(self):
        super().__init__()
        self.rnn, self.head = nn.GRU(24, 48, batch_first=True), mlp(48, 48, 4)

    def forward(self, x):
        return self.head(self.rnn(x)[0][:, -1])


@both_sizes
@pytest.mark.parametrize("target", ["rnn", "head.fc1"])
def test_a_loader_that_skips_missing_keys_fails(size, target):
    x = torch.randn(32, 3, 24)
    sized = {"rank": 4} if size == "rank" else {"bits": 4}
    model = wlra.compress(Net(), x, targets=target, **sized).model
    with pytest.raises(RuntimeError, match="size mismatch"):
        Net().load_state_dict(model.state_dict(), strict=False)
    twin = wlra.reshape_for(Net(), model.state_dict())
    twin.load_state_dict(model.state_dict())
    twin.load_state_dict(model.state_dict(keep_vars=True))
    assert torch.equal(twin(x), model(x))
    if target != "rnn":
        assert torch.equal(torch.func.functional_call(twin, model.state_dict(), x), model(x))


@both_sizes
def test_the_hubs_mixin_gives_the_model_back(size, tmp_path):
    model = wlra.compress(Net().eval(), x := torch.randn(32, 3, 24), **SIZES[size]).model
    model.save_pretrained(tmp_path)
    assert torch.equal(Net.from_pretrained(tmp_path)(x), model(x))
    factors = wlra.compress(Net(), x, rank=4).model
    with pytest.raises(wlra.Error, match="merge=True"):
        wlra.to_torch(factors).save_pretrained(tmp_path)


@both_sizes
def test_diffusers_gives_the_model_back_and_fuses_its_attention(size, tmp_path):
    from diffusers import DDPMPipeline, DDPMScheduler, UNet2DModel

    blocks = {"down_block_types": ["AttnDownBlock2D"], "up_block_types": ["AttnUpBlock2D"]}
    unet = UNet2DModel(8, block_out_channels=[32], layers_per_block=1, norm_num_groups=8, **blocks)
    inputs = {"sample": torch.randn(8, 3, 8, 8), "timestep": torch.arange(8)}
    model = wlra.compress(unet.eval(), [inputs], held_out=False, **SIZES[size]).model
    DDPMPipeline(model, DDPMScheduler()).save_pretrained(tmp_path, max_shard_size="20KB")
    model.save_pretrained(folder := tmp_path / "unet", variant="other", safe_serialization=False)
    variant = UNet2DModel.from_pretrained(folder, variant="other", use_safetensors=False)
    for loaded in (DDPMPipeline.from_pretrained(tmp_path).unet, variant):
        assert torch.equal(loaded(**inputs).sample, model(**inputs).sample)
        assert stored_bytes(loaded) == stored_bytes(model)
    assert UNet2DModel.from_pretrained(folder, torch_dtype=torch.bfloat16).dtype == torch.bfloat16
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"act_fn": "relu"}))
    with pytest.raises(wlra.Error, match=r"config\.json has changed"):
        UNet2DModel.from_pretrained(folder)


class Int8(torch.Tensor):
    """Another library's quantized weight."""

    def __new__(cls, codes):
        return torch.Tensor._make_wrapper_subclass(cls, codes.shape, dtype=torch.float32)

    def __init__(self, codes):
        self.codes = codes

    def __tensor_flatten__(self):
        return ["codes"], None

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return Int8(args[0].codes)


def test_another_librarys_quantization_is_counted_and_not_saved(tmp_path):
    model = small("llama", "packed")
    before = stored_bytes(model)
    model.register_buffer("theirs", Int8(torch.zeros(40, 50, dtype=torch.int8)))
    assert stored_bytes(model) == before + 2000
    model.config.quantization_config = {"quant_method": "torchao"}
    for save in (model.save_pretrained, lambda folder: wlra.save(model, folder)):
        with pytest.raises(wlra.Error, match="another library"):
            save(tmp_path)
    assert not any(tmp_path.iterdir())


@both_sizes
def test_an_adapter_never_lands_on_the_dense_model(size, tmp_path):
    load = hf.AutoModelForCausalLM.from_pretrained
    dense("llama").save_pretrained(tmp_path / "dense")
    state = small("llama", size).state_dict()
    model = wlra.reshape_for(load(tmp_path / "dense"), state)
    model.load_state_dict(state)
    model.save_pretrained(tmp_path / "small")
    never_loaded = copy.deepcopy(model)
    model.add_adapter(LoraConfig(**LORA))
    model.save_pretrained(tmp_path / "both")
    assert torch.equal(logits(load(tmp_path / "both")), logits(model))

    tuned = get_peft_model(load(tmp_path / "small"), LoraConfig(**LORA))
    tuned.save_pretrained(tmp_path / "adapter")
    assert torch.equal(logits(load(tmp_path / "adapter")), logits(tuned))

    get_peft_model(never_loaded, LoraConfig(**LORA)).save_pretrained(tmp_path / "alone")
    with pytest.raises(OSError, match="a compressed copy of"):
        load(tmp_path / "alone")


def test_a_changed_folder_of_save_pretrained_is_refused(tmp_path):
    (model := small("llama", "packed")).save_pretrained(tmp_path, max_shard_size="5KB")
    config = json.loads((path := tmp_path / "config.json").read_text())
    path.write_text(json.dumps(config | {"hidden_act": "relu"}))
    openers = wlra.load, type(model).from_pretrained, lambda f: wlra.load(f, dense("llama"))
    for opener in openers:
        with pytest.raises(wlra.Error, match=r"config\.json has changed"):
            opener(tmp_path)
    path.write_text(json.dumps(config))
    shard = max(tmp_path.glob("*.safetensors"))
    shard.write_bytes(shard.read_bytes()[:-1] + bytes([shard.read_bytes()[-1] ^ 1]))
    for opener in openers:
        with pytest.raises(wlra.Error, match="safetensors has changed"):
            opener(tmp_path)
    del config["quantization_config"]["sha256"]
    path.write_text(json.dumps(config))
    assert stored_bytes(wlra.load(tmp_path)) == stored_bytes(model)


def test_a_merged_copy_with_no_new_biases_opens_in_plain_transformers(tmp_path):
    names = []
    for family in ("llama", "gpt2"):
        for size in ("rank", "packed" if family == "llama" else "coded"):
            model = wlra.compress(dense(family), [batch()], biases=False, **SIZES[size]).model
            wlra.to_torch(model, merge=True).save_pretrained(folder := tmp_path / (family + size))
            torch.save(
                (batch(), logits(wlra.for_inference(model, tolerance=0))), folder / "wanted.pt"
            )
            names.append(str(folder))
    program = """
import sys, torch, transformers
for name in sys.argv[1:]:
    batch, wanted = torch.load(name + "/wanted.pt")
    found = transformers.AutoModelForCausalLM.from_pretrained(name)(**batch).logits
    assert (found - wanted).norm() < 1e-3 * wanted.norm() and "wlra_compress" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program, *names], check=True)
    with pytest.raises(wlra.Error, match="biases=False"):
        wlra.to_torch(small("llama", "rank"), merge=True).save_pretrained(tmp_path / "no")


def test_code_that_reads_only_the_weight_loses_no_bias():
    block = small("llama", "rank").model.layers[0]
    attention, layer = block.self_attn, block.mlp.down_proj
    x, parts = torch.randn(3, attention.q_proj.shape[1]), (attention.q_proj, attention.k_proj)
    fused = F.linear(x, torch.cat([part.weight.data for part in parts]))
    assert_near(fused, torch.cat([part(x) for part in parts], 1))

    x = torch.randn(3, layer.shape[1])
    with warnings.catch_warnings(action="error"):
        assert_near(F.linear(x.to(layer.weight.dtype), layer.weight, layer.bias), layer(x))
    with pytest.raises(wlra.Error, match="gained a bias"):
        F.linear(x, layer.weight)
    with pytest.warns(UserWarning, match="gained a bias"):
        assert_near(nn.Parameter(layer.weight.data), layer.to_dense())


@pytest.mark.parametrize("size", ["rank", "coded"])
def test_a_model_that_rescales_its_weights_once_is_not_rescaled_again(size, tmp_path):
    sizes = {"vocab_size": 96, "hidden_size": 32, "num_hidden_layers": 2, "context_length": 32}
    model, ids = (
        hf.RwkvForCausalLM(hf.RwkvConfig(rescale_every=1, **sizes)),
        torch.randint(96, (8, 8)),
    )
    model = wlra.compress(model.eval(), [{"input_ids": ids}], **SIZES[size]).model
    wlra.save(model, tmp_path / "ours")
    model.save_pretrained(tmp_path / "theirs")
    for name in ("ours", "theirs"):
        assert torch.equal(wlra.load(tmp_path / name)(ids).logits, model(ids).logits)


def test_a_compressed_variant_leaves_the_dense_one_readable(tmp_path):
    (model := dense("llama")).save_pretrained(tmp_path)
    small("llama", "packed").save_pretrained(tmp_path, variant="small")
    for variant, wanted in ((None, model), ("small", small("llama", "packed"))):
        loaded = type(model).from_pretrained(tmp_path, variant=variant)
        assert torch.equal(logits(loaded), logits(wanted))
