"""Compress a trained classifier, tune it for an epoch, save it and load it."""

import tempfile

import wlra_compress as wlra
from wlra_compress.recipe import Batches, build_mlp, load_dataset, train

digits = load_dataset("digits")
model = build_mlp([64, 256, 128, 10])
train(model, digits.train, epochs=30)

# The default method needs inputs alone.
result = wlra.compress(model, digits.train.inputs, keep=0.1)
print(result.report)
wlra.finetune(result.model, Batches(*digits.train, size=32, seed=0), epochs=1)

with tempfile.TemporaryDirectory() as folder:
    wlra.save(result.model, folder)
    small = wlra.load(folder)

before, after = (wlra.evaluate(each, Batches(*digits.test)).accuracy for each in (model, small))
print(f"accuracy: {before:.1%} -> {after:.1%}")
