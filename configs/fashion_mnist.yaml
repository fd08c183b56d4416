# The paper's 784-128-10 network in an eightieth of its bytes, beside the paper's method at rank 10.
# The size and the tuning were chosen on the last 10,000 training examples.
dataset: fashion_mnist
hidden: [128]
epochs: 5
lr: 1e-3
batch_size: 128
shrink: 80
entropy: true
distill_epochs: 0
tune_epochs: 2
compare: [svd_w, plain_svd, plain_rounding]
compare_rank: 10
latency: true
