"""What only a real GPU shows: its kernels, its libraries, its threads and its rounding."""

import copy
import os
from functools import cache

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn

import wlra_compress as wlra
from tests.deploy.gguf.templates import prepared, with_weights_of
from tests.kernels.cases import assert_triton_matches
from tests.models import (
    Wired,
    assert_near,
    assert_same_statistics,
    batched,
    examples,
    mlp,
    planted,
    trained_mlp,
)
from tests.pipeline.streaming.stored import batches, saved
from tests.test_model_families import FAMILIES, UNUSUAL, hf, text
from wlra_compress.calibration.running.outputs import prediction
from wlra_compress.cli import main

DEVICE = os.environ.get("WLRA_TEST_DEVICE", "cuda")
DTYPES = [torch.float32, torch.bfloat16, torch.float16]

pytestmark = [
    pytest.mark.skipif(DEVICE == "cuda" and not torch.cuda.is_available(), reason="needs CUDA"),
    pytest.mark.filterwarnings("error::wlra_compress.SlowKernelWarning"),
]


def there(batch, dtype=torch.float32):
    return {k: t.to(DEVICE, dtype if t.is_floating_point() else None) for k, t in batch.items()}


def recurrent(kind):
    def wiring(self, x):
        return self.last(self.rnn(x)[0][:, -1])

    return Wired(wiring, rnn=kind(32, 48, 2, batch_first=True, dropout=0.1), last=nn.Linear(48, 4))


MODELS = FAMILIES | {name: (UNUSUAL[name], text) for name in ("falcon", "mamba", "mixtral", "bart")}
MODELS |= {
    kind.__name__: (lambda kind=kind: recurrent(kind), lambda: {"x": torch.randn(32, 6, 32)})
    for kind in (nn.LSTM, nn.GRU)
}
MODELS["resnet"] = (
    lambda: hf.ResNetForImageClassification(
        hf.ResNetConfig(embedding_size=16, hidden_sizes=[32, 64], depths=[1, 1], layer_type="basic")
    ),
    lambda: {"pixel_values": torch.randn(16, 3, 32, 32)},
)


@cache
def llama():
    """Return a dense and a quantized Llama in bfloat16. They are shared, so change neither."""
    dense = planted(FAMILIES["llama"][0]()).to(DEVICE, torch.bfloat16)
    return dense, wlra.compress(dense, [text()], shrink=3, distill_epochs=0).model


@pytest.mark.parametrize("bits", range(1, 9))
def test_the_kernels_match_the_oracle(bits):
    rows, columns = (37, 1101) if bits in (2, 3, 5, 8) else (130, 2048)
    assert_triton_matches(rows, columns, bits, DEVICE, DTYPES[bits % 3], [0, 1, 3, 40, 300])


@pytest.mark.parametrize("size", ["keep", "shrink"])
@pytest.mark.parametrize(
    ("family", "dtype"),
    [(name, torch.float32) for name in MODELS]
    + [(name, dtype) for name in ("llama", "bert", "resnet", "LSTM") for dtype in DTYPES[1:]],
    ids=str,
)
def test_each_family_shrinks_and_reloads(family, dtype, size, tmp_path):
    build, data = MODELS[family]
    model, batch = planted(build()).to(DEVICE, dtype), there(data(), dtype)
    options = {"keep": 0.5} if size == "keep" else {"shrink": 1.5, "distill_epochs": 1}
    result = wlra.compress(model, [batch, there(data(), dtype)], **options)
    assert not result.report.notes
    assert any("refitted" in n.note and "not " not in n.note for n in result.report.layers)
    output = prediction(result.model(**batch))
    counted = batch.get("attention_mask", output.new_ones(len(output))).bool()
    assert_near(output[counted], prediction(model(**batch))[counted], 0.15)
    wlra.save(result.model, tmp_path)
    loaded = wlra.load(tmp_path, build().to(DEVICE, dtype))
    assert torch.equal(prediction(loaded(**batch)), output)
    with torch.no_grad():
        fast = wlra.for_inference(loaded, batch)
        assert_near(prediction(fast(**batch))[counted], output[counted], 0.05)


@pytest.mark.parametrize("family", ["llama", "resnet", "LSTM"])
def test_statistics_are_those_of_the_cpu(family):
    build, data = MODELS[family]
    model, batch = build().eval(), data()
    expected = wlra.calibrate(model, [batch])
    found = wlra.calibrate(model.to(DEVICE), [batch], device="cpu")
    assert_same_statistics(found, expected, 0.02)


@pytest.mark.parametrize("entropy", [False, True])
@pytest.mark.parametrize("family", ["gpt2", "resnet"])
def test_the_same_seed_gives_the_same_model(family, entropy):
    build, data = MODELS[family]
    model, batches = build().eval().to(DEVICE), [data(), data()]
    options = {"shrink": 4, "entropy": entropy, "distill_epochs": 1}
    first, second = (wlra.compress(model, batches, **options).model.state_dict() for _ in range(2))
    assert [key for key in first if not torch.equal(first[key], second[key])] == []


@pytest.mark.parametrize("size", [{"keep": 0.4}, {"shrink": 4}, {"shrink": 4, "entropy": True}])
def test_tf32_costs_no_quality(size):
    model, data = trained_mlp()
    expected = wlra.evaluate(wlra.compress(model, data, **size).model, data).loss
    torch.set_float32_matmul_precision("high")
    try:
        result = wlra.compress(model.to(DEVICE), data, **size)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert not result.report.notes
    assert wlra.evaluate(result.model, data).loss < 1.5 * expected + 0.02


@pytest.mark.parametrize("dtype", DTYPES[1:], ids=str)
def test_a_loop_in_mixed_precision_records_and_goes_on(dtype):
    model, data = mlp().to(DEVICE), batched(*(t.to(DEVICE) for t in examples(256)))
    optimizer = torch.optim.AdamW(model.parameters(), 0.01, fused=True)
    scaler = torch.amp.GradScaler(DEVICE, enabled=dtype == torch.float16)

    def train():
        for inputs, labels in data:
            optimizer.zero_grad()
            with torch.autocast(DEVICE, dtype):
                loss = F.cross_entropy(model(inputs), labels)
            scaler.scale(loss).backward()
            scaler.step(optimizer)
            scaler.update()
        return wlra.evaluate(model, data).loss

    with wlra.record(model, scaler=scaler) as statistics:
        before = train()
    wlra.compress(model, statistics, shrink=3, inplace=True, optimizer=optimizer)
    assert min(train(), train()) < before
    with torch.autocast(DEVICE, dtype):
        latent = model(data[0][0])
        assert_near(wlra.make_trainable(model, False)(data[0][0]), latent, 0.03)


@pytest.mark.parametrize("reentrant", [False, True])
def test_record_sees_checkpointed_layers_from_the_gpus_backward_thread(reentrant):
    model, ids = FAMILIES["llama"][0]().to(DEVICE), torch.randint(3, 50, (6, 8), device=DEVICE)
    batch = {"input_ids": ids, "labels": ids}
    model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    with wlra.record(model, method="svd_w") as found:
        model(**batch, use_cache=False).loss.backward()
    assert_same_statistics(found, wlra.calibrate(model, [batch], method="svd_w"), 1e-3)


def test_work_on_a_side_stream_is_the_same():
    model, data = mlp(24, 64, 64, 64, 4).to(DEVICE), batched(*examples(256))
    expected = wlra.compress(model, data, keep=0.4).model.fc3.weight.clone()
    with torch.Stream(DEVICE):
        found = wlra.compress(model, data, keep=0.4).model.fc3.weight.clone()
    torch.accelerator.synchronize()
    assert_near(found, expected, 1e-3)


def test_a_quantized_model_is_tuned_and_takes_adapters():
    peft = pytest.importorskip("peft")
    (dense, small), batch = llama(), there(text("tokens"))
    losses = wlra.finetune(copy.deepcopy(small), [batch], epochs=8, lr=0.003)
    assert losses[-1] < losses[0]
    gradients = []
    for model in (wlra.to_torch(small), copy.deepcopy(small)):
        embedded = dense.get_input_embeddings()(batch["input_ids"]).detach().requires_grad_()
        model(inputs_embeds=embedded, labels=batch["labels"]).loss.backward()
        gradients.append(embedded.grad)
    assert_near(*gradients, 0.05)
    adapted = peft.get_peft_model(copy.deepcopy(small), peft.LoraConfig(target_modules=["q_proj"]))
    adapted(**batch).loss.backward()
    assert all(p.grad.any() for name, p in adapted.named_parameters() if "lora_B" in name)


def test_a_saved_llama_opens_on_either_device_and_generates(tmp_path):
    small, batch = llama()[1], text()
    small.save_pretrained(tmp_path)
    expected = small(**there(batch)).logits
    loaded = hf.AutoModelForCausalLM.from_pretrained(tmp_path, device_map=DEVICE)
    assert_near(loaded(**there(batch)).logits, expected, 0.02)
    assert_near(wlra.load(tmp_path)(**batch).logits, expected.cpu(), 0.03)
    prompt = batch["input_ids"][:1, :3].to(DEVICE)
    first, second = (model.generate(prompt, max_new_tokens=4) for model in (small, loaded))
    assert torch.equal(first, second)


@pytest.mark.parametrize("entropy", [False, True])
@torch.no_grad()
def test_layers_run_in_a_cuda_graph_and_compiled(entropy):
    model, x = mlp(24, 256, 256, 4).to(DEVICE), examples()[0].to(DEVICE)
    small = wlra.compress(model, x, shrink=8, entropy=entropy, distill_epochs=0).model
    compiled = torch.compile(small, fullgraph=True)
    for rows in (x[:1], x):
        expected, given, graph = small(rows), torch.zeros_like(rows), torch.cuda.CUDAGraph()
        assert_near(compiled(rows), expected)
        with torch.cuda.graph(graph):
            found = small(given)
        given.copy_(rows)
        graph.replay()
        assert_near(found, expected)


def test_a_model_on_the_gpu_is_exported(tmp_path):
    pytest.importorskip("onnxruntime")
    model, x = mlp().to(DEVICE), examples()[0].to(DEVICE)
    small = wlra.compress(model, x, bits=4, distill_epochs=0).model
    assert wlra.export_onnx(small, x, tmp_path / "model.onnx").difference < 0.05


@pytest.mark.parametrize("size", [{"shrink": 3}, {"shrink": 3, "entropy": True}, {"keep": 0.6}])
@pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
def test_a_streamed_model_is_as_good_as_the_cpus(dtype, size, tmp_path):
    saved(tmp_path / "in", dtype=dtype)
    options = size | {"held_out": batches(count=1, seed=1)}
    found, expected = (
        wlra.compress_checkpoint(tmp_path / "in", batches(), tmp_path / name, device=on, **options)
        for name, on in (("gpu", DEVICE), ("cpu", "cpu"))
    )
    assert found.report.output_change < 1.3 * expected.report.output_change


def test_a_gguf_file_holds_the_model_that_was_measured(tmp_path):
    (model, template), (held,) = prepared(tmp_path), batches(count=1, seed=1)
    options = {"template": template, "shrink": 2, "held_out": [held], "device": DEVICE}
    result = wlra.compress_gguf(tmp_path / "in", batches(), tmp_path / "out.gguf", **options)
    with torch.no_grad():
        found = [float(each(**held).loss) for each in (model, with_weights_of(result.path, model))]
    assert result.losses == pytest.approx(found, rel=1e-3)


def test_the_command_takes_a_device(tmp_path, capsys):
    (model, _), (inputs, labels) = trained_mlp(), examples(512)
    torch.save(model.state_dict(), weights := tmp_path / "mlp.pt")
    np.savez(data := tmp_path / "data.npz", x=inputs.numpy(), y=labels.numpy())
    flags = f"--data {data} --shrink 2 --device {DEVICE} --latency --out {tmp_path / 'small'}"
    with pytest.raises(SystemExit, match="0"):
        main(["compress", str(weights), *flags.split()])
    assert "accuracy" in capsys.readouterr().out
    assert wlra.evaluate(wlra.load(tmp_path / "small"), (inputs, labels)).accuracy > 0.9


@pytest.mark.parametrize("sharded", [False, True])
def test_a_wrapped_model_is_compressed_over_nccl(sharded, tmp_path, monkeypatch):
    from torch.distributed.fsdp import fully_shard

    model, (inputs, labels) = mlp().to(DEVICE), (t.to(DEVICE) for t in examples())

    def small(model):
        with wlra.record(model) as statistics:
            F.cross_entropy(model(inputs), labels).backward()
        return wlra.compress(model, statistics, rank=4).model

    expected = small(copy.deepcopy(model))(inputs)
    monkeypatch.setenv("NCCL_SOCKET_IFNAME", "lo")
    backend, store = dist.get_default_backend_for_device(DEVICE), tmp_path / "rendezvous"
    dist.init_process_group(backend, init_method=store.as_uri(), rank=0, world_size=1)
    try:
        wrapped = fully_shard(model) if sharded else nn.parallel.DistributedDataParallel(model)
        assert_near(small(wrapped).to(DEVICE)(inputs), expected, 1e-3)
    finally:
        dist.destroy_process_group()
