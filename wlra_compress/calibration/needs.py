"""What each method needs from calibration."""

from dataclasses import dataclass

from wlra_compress.errors import check_choice


@dataclass(frozen=True)
class Needs:
    fisher: bool = False
    """The diagonal Fisher."""
    inputs: bool = False
    """The mean and covariance of each layer's inputs."""
    gradients: bool = False
    """The covariance of each layer's output gradients."""
    labels: bool = False
    """Gradients come from the loss on true labels, and are not drawn from the model."""
    weighted: bool = False
    """An input counts by the size of the gradient at its position."""

    def covers(self, other: "Needs") -> bool:
        return (
            self.fisher >= other.fisher
            and self.inputs >= other.inputs
            and self.gradients >= other.gradients
        )


NEEDS = {
    "auto": Needs(inputs=True, gradients=True, weighted=True),
    "kfac": Needs(inputs=True, gradients=True, labels=True),
    "whiten": Needs(inputs=True),
    "svd_w": Needs(fisher=True, labels=True),
    "fwsvd": Needs(fisher=True, labels=True),
    "svd": Needs(),
}


def needs_of(method: str) -> Needs:
    check_choice("method", method, NEEDS)
    return NEEDS[method]
