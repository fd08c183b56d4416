# Quantization-aware training: compress during training, and go on learning in the same bytes.
dataset: fashion_mnist
hidden: [512, 256]
epochs: 10
schedule: cosine
compress_epoch: 3
shrink: 200
compare: []
