"""The lower bound's instance: any message must carry s·r·k planted bits."""

import torch
from result_tables import Table, Tables
from torch import Tensor

from paper.setting import Setting
from wlra_compress.lowrank import Block, Weights, decode, encode, structured
from wlra_compress.recipe import draw_lines, figure

N, S, K = 2048, 128, 2
BLOCK_COUNTS = (1, 2, 4, 8, 16)


def run(setting: Setting) -> Tables:
    table: Table = []
    for r in BLOCK_COUNTS:
        planted = torch.randint(2, (r, S, K), generator=torch.Generator().manual_seed(r))
        A, W = _instance(planted)
        message = encode(A, W, K, progress=setting.progress)
        recovered = _read_blocks(decode(message, W).to_dense(), r).round()
        table.append(
            {
                "r": r,
                "s·r·k": planted.numel(),
                "bits sent": 8 * len(message),
                "ratio": 8 * len(message) / planted.numel(),
                "bits wrong": int((recovered != planted).sum()),
            }
        )
    lines = {
        key: (BLOCK_COUNTS, [float(row[key]) for row in table]) for key in ("bits sent", "s·r·k")
    }
    with figure(setting.image("communication")) as (panel,):
        title = f"n = {N}, s = {S}, k = {K}"
        draw_lines(panel, lines, xlabel="rank r of W", ylabel="bits", title=title, log="xy")
    return {"Communication": table}


def _instance(planted: Tensor) -> tuple[Tensor, Weights]:
    """Return r copies of the padded (r, s, k) bits side by side, and the block-diagonal mask."""
    r = len(planted)
    side = N // r
    padded = torch.zeros(r, side, side)
    padded[:, :S, :K] = planted
    ones = torch.ones(side)
    blocks = [Block(span, span, ones, ones) for span in torch.arange(N).split(side)]
    return padded.view(N, side).repeat(1, r).to_sparse(), structured((N, N), blocks)


def _read_blocks(matrix: Tensor, r: int) -> Tensor:
    corners = range(0, N, N // r)
    return torch.stack([matrix[i : i + S, i : i + K] for i in corners])
