# The paper's 9216-1024-5 network and method. Pass the folder of .mat files as --data-dir.
dataset: smallnorb
hidden: [1024]
epochs: 5
lr: 1e-3
batch_size: 128
method: svd_w
refit: false
rank: 20
tune_epochs: 1
