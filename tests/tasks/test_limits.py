"""Files that ask for absurd amounts are refused, in a process with capped memory and CPU time."""

import gzip
import io
import json
import struct
import subprocess
import sys
import zipfile

import pytest
import torch
from numpy.lib import format as npy

CAPPED = """
import json, resource, sys
from pathlib import Path
from wlra_compress import Error
from wlra_compress.recipe import load_dataset
from wlra_compress.tasks.config import read_recipe
from wlra_compress.tasks.datasets.idx import read_idx
from wlra_compress.tasks.datasets.norb import read_matrix
from wlra_compress.tasks.readers.state_dicts import read_state_dict
from tests.tasks.reading import read_examples

readers = {".yaml": read_recipe, ".idx": lambda path: read_idx(path, 3), ".mat": read_matrix,
           ".npz": lambda path: load_dataset(str(path)), ".pt": read_state_dict,
           ".txt": read_examples}
memory = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() + 100 * 2**20
seconds = int(sum(resource.getrusage(resource.RUSAGE_SELF)[:2])) + 20
resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
messages = {}
for path in Path(sys.argv[1]).iterdir():
    try:
        readers[path.suffix](path)
    except Error as refusal:
        messages[path.name] = str(refusal)
print(json.dumps(messages))
"""

EXPECTED = {
    "aliases.yaml": "nested too deeply",
    "merges.yaml": "nested too deeply",
    "cycle.yaml": "nested too deeply",
    "deep.yaml": "not valid YAML",
    "long.yaml": "over the limit of 65,536 bytes",
    "layers.yaml": "at most 100 items",
    "huge.idx": "over the limit",
    "hollow.idx": "cut off",
    "bomb.idx": "longer than its header",
    "huge.mat": "over the limit",
    "axes.mat": "not a NORB matrix",
    "huge.npz": "over the limit",
    "hollow.npz": "cut off",
    "bomb.npz": "longer than its header",
    "header.npz": "EOF",
    "bzip2.npz": "packed in a way",
    "repeated.pt": "larger than its data",
    "long.txt": "over the limit",
}


def npy_header(*shape):
    file = io.BytesIO()
    npy.write_array_header_1_0(file, {"descr": "|u1", "fortran_order": False, "shape": shape})
    return file.getvalue()


def write_npz(path, start, megabytes=0, packing=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", packing, compresslevel=1) as archive:
        archive.writestr("y.npy", npy_header(1) + b"\0")
        with archive.open("x.npy", "w") as member:
            member.writelines([start, *[bytes(2**20)] * megabytes])


def write_bombs(folder):
    lists = [f"&a{n + 1} [{', '.join([f'*a{n}'] * 9)}]" for n in range(30)]
    merges = [f"k{n + 1}: &a{n + 1} {{<<: [{', '.join([f'*a{n}'] * 9)}]}}" for n in range(30)]
    idx = b"\0\0\x08\x03"
    files = {
        "aliases.yaml": f"targets: [&a0 x, {', '.join(lists)}]".encode(),
        "merges.yaml": f"rank: {{k0: &a0 {{x: 1}}, {', '.join(merges)}}}".encode(),
        "cycle.yaml": b"targets: &a [*a]",
        "deep.yaml": b"targets: " + b"[" * 60_000,
        "long.yaml": b"#" * 2**17,
        "layers.yaml": b"dataset: digits\nhidden: [" + b"1," * 101 + b"]",
        "huge.idx": idx + b"\xff" * 12,
        "hollow.idx": idx + struct.pack(">3I", 1024, 1024, 1024),
        "bomb.idx": gzip.compress(idx + struct.pack(">3I", 1, 1, 1))
        + gzip.compress(bytes(2**20)) * 4096,
        "huge.mat": struct.pack("<6i", 0x1E3D4C55, 4, *[2**31 - 1] * 4),
        "axes.mat": struct.pack("<2i", 0x1E3D4C55, 2**31 - 1),
    }
    for name, content in files.items():
        (folder / name).write_bytes(content)
    write_npz(folder / "huge.npz", npy_header(10**9, 10**9))
    write_npz(folder / "hollow.npz", npy_header(2**15, 2**15))
    write_npz(folder / "bomb.npz", npy_header(1, 1), megabytes=128)
    write_npz(folder / "header.npz", b"\x93NUMPY\x02\x00\xff\xff\xff\xff", megabytes=128)
    write_npz(folder / "bzip2.npz", npy_header(1, 1), packing=zipfile.ZIP_BZIP2)
    torch.save({"fc.weight": torch.zeros(1).expand(10**6, 10**6)}, folder / "repeated.pt")
    with (folder / "long.txt").open("wb") as file:
        file.truncate(2**28)


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory the way Linux does")
def test_absurd_files_are_refused_within_100_megabytes(tmp_path):
    write_bombs(tmp_path)
    child = subprocess.run([sys.executable, "-c", CAPPED, tmp_path], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    messages = json.loads(child.stdout)
    for name, expected in EXPECTED.items():
        assert expected in messages[name], name
