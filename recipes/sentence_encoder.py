"""Make a sentence encoder smaller and faster. It needs `pip install sentence-transformers`.

Run: python recipes/sentence_encoder.py [MODEL [SENTENCES.txt]]
"""

import random
import sys
import timeit
from functools import partial
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

from sentence_transformers import SentenceTransformer

import wlra_compress as wlra

name = sys.argv[1] if sys.argv[1:] else "sentence-transformers/all-MiniLM-L6-v2"
# Calibrate on text like that which the model will get. Python's own manual stands in for it here.
text = Path(sys.argv[2]).read_text("utf-8") if sys.argv[2:] else "\n".join(topics.values())
lines = sorted({line.strip() for line in text.splitlines() if len(line.split()) > 5})
random.Random(0).shuffle(lines)
unseen, calibration = lines[:32], lines[32:544]

dense = SentenceTransformer(name, device="cpu")
chunks = (calibration[start : start + 32] for start in range(0, len(calibration), 32))
batches = [dense.tokenizer(c, padding=True, truncation=True, return_tensors="pt") for c in chunks]


def embed(model: SentenceTransformer, batch: dict[str, object]) -> dict[str, object]:
    return {"embedding": model(dict(batch))["sentence_embedding"]}


result = wlra.compress(dense, batches, shrink=5, distill_epochs=0, forward=embed)
print(result.report)
# After `import wlra_compress`, SentenceTransformer("runs/encoder") opens this.
small: Any = result.model
small.save("runs/encoder", create_model_card=False)

likeness = dense.similarity_pairwise(dense.encode(unseen), small.encode(unseen)).mean()
print(f"\nCosine with the dense model's embeddings: {likeness:.4f}")
memory = result.report.bytes_before, result.report.memory_bytes
print(f"Weights in memory: {memory[0] / 1e6:.1f} MB -> {memory[1] / 1e6:.1f} MB")
for what, texts in (("One sentence", unseen[:1]), (f"{len(unseen)} sentences", unseen)):
    turns = [
        [timeit.timeit(partial(m.encode, texts), number=1) for m in (dense, small)]
        for _ in range(9)
    ]
    before, after = (1e3 * min(times) for times in zip(*turns, strict=True))
    print(f"{what}: {before:.1f} ms -> {after:.1f} ms")
