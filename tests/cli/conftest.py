import json
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from wlra_compress.cli import main
from wlra_compress.recipe import Examples, build_mlp, train


@dataclass
class Command:
    """Runs `wlra` in this process."""

    capsys: pytest.CaptureFixture

    def run(self, line, *more):
        with pytest.raises(SystemExit) as end:
            main([*line.split(), *map(str, more)])
        return end.value.code, *self.capsys.readouterr()

    def text(self, line, *more):
        code, out, err = self.run(line, *more)
        assert code == 0, err
        return out

    def json(self, line, *more):
        return json.loads(self.text(line, *more, "--json"))

    def refusal(self, line, *more):
        code, out, err = self.run(line, *more)
        assert (code, out) == (1, "")
        message = err.splitlines()[-1]
        assert message.startswith("Error: ")
        assert "Traceback" not in err
        assert "--debug" not in message, "the failure was not one of our refusals"
        return message


@pytest.fixture
def wlra(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)


@pytest.fixture(scope="session")
def blobs():
    """Four classes of 4 x 4 images, and an MLP that tells them apart."""
    generator = torch.Generator().manual_seed(0)
    labels = torch.arange(400) % 4
    centres = torch.randn(4, 16, generator=generator)
    inputs = centres[labels] + 0.7 * torch.randn(400, 16, generator=generator)
    model = build_mlp([16, 32, 24, 4])
    train(model, Examples(inputs, labels), lr=0.01)
    return model, inputs.view(-1, 4, 4).numpy(), labels.numpy()


@pytest.fixture
def mlp(blobs, tmp_path):
    """Writes mlp.pt and blobs.npz, and returns the arguments that name them."""
    model, inputs, labels = blobs
    torch.save(model.state_dict(), tmp_path / "mlp.pt")
    np.savez(tmp_path / "blobs.npz", x=inputs, y=labels)
    return "mlp.pt --data blobs.npz"


@pytest.fixture
def no_long_work(monkeypatch):
    def fail(*_, **__):
        pytest.fail("long work began before the refusal")

    monkeypatch.setattr("wlra_compress.tasks.experiment.train", fail)
    monkeypatch.setattr("wlra_compress.tasks.task.evaluate", fail)
