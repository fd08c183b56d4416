# The paper's 784-128-10 network and method, beside plain SVD at the same rank.
# For its other data set, add --set dataset=fashion_mnist.
dataset: mnist
hidden: [128]
epochs: 5
lr: 1e-3
batch_size: 128
method: svd_w
refit: false
rank: 10
tune_epochs: 1
