# The paper's 67500-1024-8 network and method. Pass the folder of tiles as --data-dir.
# `auto`, `kfac` and `whiten` would need 18 GB for the covariance of 67,500 inputs.
dataset: colorectal_histology
hidden: [1024]
epochs: 5
lr: 1e-3
batch_size: 128
method: svd_w
refit: false
rank: 20
tune_epochs: 1
