# What `wlra run FILE` does with a table, an .npz file or a folder of images.
dataset: digits
hidden: [256, 128]
epochs: 20
batch_size: 32
shrink: 10
compare: [plain_svd, plain_rounding]
