# The paper's 784-128-10 network.
# For the paper's method too, add --set method=svd_w --set refit=false.
dataset: fashion_mnist
hidden: [128]
epochs: 5
lr: 1e-3
batch_size: 128
method: auto
rank: 10
tune_epochs: 1
