# Quantization-aware training: compress during training, and go on learning in the same bytes.
dataset: fashion_mnist
hidden: [128]
epochs: 10
lr: 4e-3
schedule: cosine
compress_epoch: 3
shrink: 100
compare: []
