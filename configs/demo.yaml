# scikit-learn's 8 x 8 digits. They come with the package, so nothing is downloaded.
dataset: digits
hidden: [512, 512]
epochs: 15
batch_size: 64
shrink: 80
distill_epochs: 0
tune_epochs: 3
compare: [plain_svd, plain_rounding]
