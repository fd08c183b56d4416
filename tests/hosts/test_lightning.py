"""The callback in a real fit, and the checkpoints that it leaves."""

import copy
import os
from importlib import import_module

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import wlra_compress as wlra
from tests.models import batched, examples, mlp, snapshot
from tests.processes import run_processes
from wlra_compress.layers.compressed import compressed_layers

L = pytest.importorskip("lightning.pytorch")
glue = import_module("wlra_compress.hosts.lightning")
DATA = batched(*examples())
QUIET = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)


class Plain(L.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.net = mlp()

    def training_step(self, batch, _):
        return F.cross_entropy(self.net(batch[0]), batch[1])

    validation_step = training_step

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), 1e-2)
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)]


class Loadable(glue.Compressible, Plain):
    pass


def fit(model, folder, size, epochs=4, data=DATA, ckpt_path=None, others=(), **options):
    saving = L.callbacks.ModelCheckpoint(
        folder, "{epoch}", save_top_k=-1, enable_version_counter=False
    )
    callback = glue.Compress(epoch=1, **size)
    trainer = L.Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        callbacks=[callback, *others, saving],
        **QUIET,
        **options,
    )
    trainer.fit(model, loader(data), loader(DATA), ckpt_path=ckpt_path)
    return trainer, callback


def loader(batches):
    return torch.utils.data.DataLoader(batches, batch_size=None)


@pytest.mark.parametrize("size", [{"keep": 0.4}, {"shrink": 4}])
def test_a_fit_compresses_goes_on_and_resumes_from_any_epoch(size, tmp_path):
    trainer, callback = fit(model := Plain(), tmp_path, size)
    (group,) = trainer.optimizers[0].param_groups
    assert callback.report.shrink > 1.8
    assert group["params"] == list(model.parameters())
    assert group["lr"] == pytest.approx(1e-2 / 16)
    loaded = [Loadable.load_from_checkpoint(tmp_path / f"epoch={n}.ckpt") for n in range(4)]
    assert [bool(compressed_layers(each)) for each in loaded] == [False, True, True, True]
    losses = [wlra.evaluate(each.net, DATA).loss for each in loaded]
    assert losses[3] < losses[1]
    assert losses[3] == wlra.evaluate(model.net, DATA).loss
    for epoch in range(3):
        fit(
            resumed := Plain(), tmp_path / "again", size, ckpt_path=tmp_path / f"epoch={epoch}.ckpt"
        )
        torch.testing.assert_close(resumed.state_dict(), model.state_dict())


def test_a_bad_option_is_refused_at_once_and_a_short_fit_warns(tmp_path):
    with pytest.raises(wlra.Error, match="Did you mean 'keep'"):
        glue.Compress(kep=0.5)
    with pytest.raises(wlra.Error, match="keep=2"):
        glue.Compress(keep=2)
    with pytest.warns(UserWarning, match="not compressed"):
        fit(Plain(), tmp_path, {"keep": 0.4}, epochs=1)


class Unfreezing(L.callbacks.BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.net.fc1)

    def finetune_function(self, module, epoch, optimizer):
        if epoch == 2:
            module.net.fc1.requires_grad_(True)


FOLLOWERS = {
    "StochasticWeightAveraging": {"swa_lrs": 1e-2, "swa_epoch_start": 1},
    "EMAWeightAveraging": {"decay": 0.5},
    "Unfreezing": {},
}


@pytest.mark.parametrize("name", FOLLOWERS)
def test_other_callbacks_follow_the_swap_and_resume(name, tmp_path):
    kind = Unfreezing if name == "Unfreezing" else getattr(L.callbacks, name, None)
    if kind is None:
        pytest.skip(f"this release has no {name}")
    model, resumed, size = Plain(), Plain(), {"shrink": 4}
    fit(model, tmp_path, size, others=[kind(**FOLLOWERS[name])])
    swapped = Loadable.load_from_checkpoint(path := tmp_path / "epoch=1.ckpt")
    assert wlra.evaluate(model.net, DATA).loss < wlra.evaluate(swapped.net, DATA).loss
    fit(resumed, tmp_path / "again", size, ckpt_path=path, others=[kind(**FOLLOWERS[name])])
    torch.testing.assert_close(resumed.state_dict(), model.state_dict())


class OwnAverage(L.Callback):
    def on_train_start(self, trainer, module):
        self.average = copy.deepcopy(module.state_dict())


def with_optimizer(make):
    model = Plain()
    model.table = nn.EmbeddingBag(64, 32, sparse=True)
    model.configure_optimizers = lambda: make(model)
    return model


def test_what_cannot_follow_is_refused_before_training(tmp_path):
    optim = torch.optim
    for model, others, message in [
        (Plain(), [OwnAverage()], "OwnAverage holds a copy"),
        (Plain(), [L.callbacks.ModelPruning("l1_unstructured")], "ModelPruning"),
        (with_optimizer(lambda m: optim.LBFGS(m.parameters())), [], "LBFGS"),
        (with_optimizer(lambda m: optim.SparseAdam(m.table.parameters())), [], "SparseAdam"),
    ]:
        before = snapshot(model.net)
        with pytest.raises(wlra.Error, match=message):
            fit(model, tmp_path, {"shrink": 4}, others=others)
        assert snapshot(model.net) == before


def fit_a_shard(rank, count, folder):
    places = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": count, "MASTER_PORT": 1}
    os.environ.update({name: str(value) for name, value in places.items()}, MASTER_ADDR="127.0.0.1")
    spread = {"strategy": "ddp", "devices": count, "use_distributed_sampler": False}
    fit(model := Plain(), folder, {"keep": 0.4}, data=DATA[rank : rank + 2], **spread)
    return model.state_dict()


def test_processes_stay_in_step_after_the_swap(tmp_path):
    first, second = run_processes(fit_a_shard, 2, tmp_path)
    assert "net.fc1.left" in first
    torch.testing.assert_close(first, second, rtol=0, atol=0)
