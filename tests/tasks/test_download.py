"""Downloads, from a server of the test's own on loopback."""

import hashlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from torchvision.datasets import MNIST

from tests.tasks import formats
from wlra_compress import Error
from wlra_compress.recipe import load_dataset
from wlra_compress.tasks.datasets import idx

FILES = formats.mnist_files(formats.pixels(10, 4, 4), np.arange(10))
LAST = "t10k-labels-idx1-ubyte.gz"


class Mirror(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path[1:])
        content = self.server.files.get(self.path[1:])
        self.send_response(404 if content is None else 200)
        self.end_headers()
        self.wfile.write(content or b"")

    def log_message(self, *_):
        pass


@pytest.fixture
def mirror(monkeypatch, tmp_path):
    assert set(FILES) == set(dict(MNIST.resources))
    with HTTPServer(("127.0.0.1", 0), Mirror) as server:
        server.files, server.requests = dict(FILES), []
        url = f"http://127.0.0.1:{server.server_port}/"
        checksums = [(name, hashlib.md5(content).hexdigest()) for name, content in FILES.items()]
        monkeypatch.setattr(MNIST, "mirrors", [f"{url}gone/", url])
        monkeypatch.setattr(MNIST, "resources", checksums)
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.setattr("urllib.request._opener", None)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def cached(tmp_path):
    return {path.name for path in (tmp_path / "wlra_compress/MNIST/raw").iterdir()}


def test_files_come_from_the_first_working_mirror_and_only_once(mirror, tmp_path):
    assert load_dataset("mnist").train.labels.tolist() == list(range(10))
    assert cached(tmp_path) == set(FILES)
    mirror.requests.clear()
    load_dataset("mnist")
    assert mirror.requests == []


@pytest.mark.parametrize("content", [None, FILES[LAST][:-5]], ids=["absent", "cut off"])
def test_a_failed_download_says_what_to_put_where_and_can_go_on(mirror, tmp_path, content):
    mirror.files[LAST] = content
    with pytest.raises(Error, match=rf"Put {LAST} in .*MNIST.raw, or pass --data-dir"):
        load_dataset("mnist")
    assert cached(tmp_path) == set(FILES) - {LAST}
    mirror.files, mirror.requests = FILES, []
    load_dataset("mnist")
    assert set(mirror.requests) == {LAST, f"gone/{LAST}"}


def test_a_silent_server_is_given_up_on(mirror, monkeypatch):
    monkeypatch.setattr(idx, "_TIMEOUT_SECONDS", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setattr(MNIST, "mirrors", [f"http://127.0.0.1:{silent.getsockname()[1]}/"])
        with pytest.raises(Error, match=r"timed out.*Put train-images"):
            load_dataset("mnist")
    assert socket.getdefaulttimeout() is None


def test_a_data_folder_turns_downloads_off(mirror, tmp_path):
    with pytest.raises(Error, match="MNIST is not in"):
        load_dataset("mnist", tmp_path)
    assert mirror.requests == []
