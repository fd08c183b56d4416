# scikit-learn's 8 x 8 digits. They come with the package, so nothing is downloaded.
dataset: digits
hidden: [256, 128]
epochs: 30
batch_size: 32
method: auto
rank: 5
tune_epochs: 5
