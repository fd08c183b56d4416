"""LoRA on a compressed model, and compression of a model that has an adapter."""

import copy
import pickle

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.hosts.families import CASES, SIZES, batch, dense, hf, logits, small
from tests.models import assert_near
from wlra_compress.layers import stored_bytes
from wlra_compress.layers.compressed import compressed_layers

peft = pytest.importorskip("peft")
pytestmark = pytest.mark.filterwarnings("ignore:fan_in_fan_out")
TARGETS = {"llama": "all-linear", "gpt2": ["c_attn", "c_proj"], "t5": ["q", "wo"]}


def with_lora(model, targets, **options):
    config = peft.LoraConfig(r=2, target_modules=targets, init_lora_weights=False, **options)
    # Whether `small` had its model cached must not change the adapter.
    torch.manual_seed(0)
    return peft.get_peft_model(model, config)


def adapted(model):
    return {name for name, _ in model.named_modules() if name.endswith("lora_A")}


@pytest.mark.parametrize(("family", "size"), [case for case in CASES if case[0] in TARGETS])
def test_lora_attaches_trains_saves_and_merges(family, size, tmp_path):
    targets = TARGETS[family]
    model = with_lora(small(family, size), targets)
    assert adapted(model) == adapted(with_lora(dense(family), targets))
    model(**batch()).loss.backward()
    assert all((p.grad is not None) == ("lora" in name) for name, p in model.named_parameters())
    expected, before = logits(model), stored_bytes(model)
    model.save_pretrained(tmp_path / "adapter")
    loaded = peft.PeftModel.from_pretrained(small(family, size), tmp_path / "adapter")
    assert torch.equal(logits(loaded), expected)

    model.merge_adapter()
    assert_near(logits(model), expected)
    with model.disable_adapter():
        assert_near(logits(model), logits(small(family, size)))
    merged = model.merge_and_unload(safe_merge=True)
    # The adapter of a layer that stayed dense merges into it for free.
    assert 0.95 * before < stored_bytes(merged) <= before
    merged.save_pretrained(tmp_path / "theirs")
    wlra.save(merged, tmp_path / "ours")
    copies = wlra.to_torch(merged), wlra.for_inference(merged, tolerance=0)
    for each in (merged, wlra.load(tmp_path / "theirs"), wlra.load(tmp_path / "ours"), *copies):
        assert_near(
            logits(each), expected, 0.03 if any(each is exact for exact in copies) else 1e-3
        )


@pytest.mark.parametrize(
    ("task", "size"),
    [(None, "rank"), ("CAUSAL_LM", "rank"), (None, "packed"), ("CAUSAL_LM", "coded")],
)
def test_a_wrapped_model_compresses_and_merges_afterwards(task, size):
    model = with_lora(dense("llama"), ["q_proj", "up_proj"], task_type=task).eval()
    assert wlra.evaluate(model, [batch()]).loss == pytest.approx(model(**batch()).loss.item())
    result = wlra.compress(
        model, [batch()], **SIZES[size] | ({"shrink": 4} if size == "packed" else {})
    )
    for name, parameter in model.named_parameters():
        assert "lora" not in name or torch.equal(result.model.get_parameter(name), parameter)
    assert any(name.endswith("q_proj.base_layer") for name in compressed_layers(result.model))
    expected = logits(result.model)
    assert_near(logits(result.model.merge_and_unload()), expected)


def test_targets_name_a_layer_under_an_adapter_as_before():
    model = with_lora(dense("llama"), ["q_proj"])
    small = wlra.compress(model, [batch()], rank=4, targets="q_proj").model
    assert [name.split(".", 6)[-1] for name in compressed_layers(small)] == [
        "q_proj.base_layer"
    ] * 2


@pytest.mark.parametrize("size", [{"rank": 3}, {"bits": 4}])
def test_lora_on_a_convolution(size):
    data = torch.randn(8, 6, 5, 5), torch.randint(4, (8,))
    model = nn.Sequential(nn.Conv2d(6, 24, 3, stride=2), nn.Flatten(), nn.Linear(96, 4))
    model = with_lora(wlra.compress(model, data, **size).model, ["0"])
    assert_near(copy.deepcopy(model).merge_and_unload()(data[0]), model(data[0]))


@pytest.mark.parametrize(
    "options", [{"targets": ["q_proj"], "use_dora": True}, {"targets": ["embed_tokens"]}]
)
def test_an_adapter_that_is_no_sum_of_factors_merges_at_full_size_and_says_so(options, tmp_path):
    model = with_lora(small("llama", "packed"), **options)
    expected = logits(model)
    with pytest.warns(UserWarning, match="full size again"):
        model.merge_and_unload().save_pretrained(tmp_path)
    # The merged layers take exact inputs.
    assert_near(logits(wlra.load(tmp_path)), expected, 0.03)


def test_an_initialization_that_rewrites_the_base_is_refused():
    config = peft.LoraConfig(r=2, target_modules=["q_proj"], init_lora_weights="pissa")
    with pytest.raises(wlra.Error, match="default initialization"):
        peft.get_peft_model(small("llama", "rank"), config)


@pytest.mark.filterwarnings("ignore:.*tie")
def test_a_merged_head_still_shares_its_table(tmp_path):
    model = with_lora(small("gpt2", "packed"), ["lm_head"])
    expected, before = logits(model), stored_bytes(model)
    model.merge_and_unload().save_pretrained(tmp_path)
    assert_near(logits(loaded := wlra.load(tmp_path)), expected)
    assert stored_bytes(loaded) == before


def test_a_config_is_left_as_it_was_for_other_models():
    config = peft.LoraConfig(r=2, target_modules=["q_proj"])
    peft.get_peft_model(small("llama", "rank"), config)
    assert b"wlra_compress" not in pickle.dumps(config)


def test_a_layer_that_peft_takes_for_fused_experts_is_not_passed_over():
    pytest.importorskip("peft.utils.transformers_weight_conversion")
    sizes = {"hidden_size": 32, "intermediate_size": 32, "moe_intermediate_size": 32}
    sizes |= {"num_hidden_layers": 2, "num_attention_heads": 2, "num_key_value_heads": 2}
    experts = {"num_experts": 2, "num_experts_per_tok": 1, "mlp_only_layers": [0]}
    model = hf.Qwen3MoeForCausalLM(hf.Qwen3MoeConfig(vocab_size=32, **sizes, **experts))
    model = wlra.compress(model, rank=3, method="svd").model
    with pytest.raises(wlra.Error, match="for a parameter of fused experts"):
        with_lora(model, "all-linear")
