"""The 1,797 images of 8 x 8 pixels that come with scikit-learn."""

from wlra_compress.recipe.datasets.arrays import to_examples
from wlra_compress.recipe.examples import TEST_SHARE, Dataset
from wlra_compress.recipe.extras import require

_WHITE = 16


def read_digits() -> Dataset:
    require("sklearn", "The digits data set")
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    train, test = to_examples(images / _WHITE, labels, "digits").split(TEST_SHARE)
    return Dataset(train, test, (1, 8, 8))
