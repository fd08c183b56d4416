"""`auto`, the default method: `kfac` with four additions, in the order in which they act.

`kfac` minimizes ‖L_Gᵀ·(A - Â)·L_C‖, where A is a site's (outputs, inputs) matrix, and L_C and
L_G are Cholesky factors of the covariances of its inputs and of its output gradients.
"""

from torch import Tensor

from wlra_compress.calibration import NEEDS
from wlra_compress.pipeline.solving.method import Evidence, Method
from wlra_compress.pipeline.solving.objectives import Kronecker

# 1. Sample labels from the model's own output, so that the data needs none. Each input then
# counts in C by the size of the gradient at its position. `NEEDS["auto"]` asks for both.


# 2. Centre the inputs, and put the mean error in the bias.
def pose(known: Evidence, centred: bool = True) -> Kronecker:
    """Aim at the outputs that the layer gave before any compression.

    With drift (see 4), the aim is A plus the ridge regression of the residual on the inputs.
    A layer that is to have no bias is not `centred`, and uses second moments.
    """
    matrix, bias, drift = known.site.matrix(), known.site.bias, known.drift
    centred = centred and known.centres
    share = known.centring(centred)
    mean, inputs = (drift or known.statistics).input_mean, known.inputs(share)
    if not known.site.operation.maps_rows:
        return Kronecker(matrix, inputs, known.outputs(), unbiased=True)
    output_mean = matrix @ (share * mean) + (0 if bias is None else bias.detach())
    if drift is not None:
        cross = drift.residual_covariance.addr(drift.residual_mean, mean, alpha=(1 - share) ** 2)
        matrix = matrix + known.data_share * inputs.regress(cross)
        output_mean = output_mean + share * drift.residual_mean
    means = (share * mean, output_mean) if centred else None
    return Kronecker(matrix, inputs, known.outputs(), means, unbiased=True)


# 3. Give rank to the sites where it removes most error for each number stored. The error is the
# expected change in the model's output, so it compares across sites.
METHOD = Method(pose, NEEDS["auto"], allocate="error", refits=True, adds_bias=True)


# 4. Refit in call order, so that each layer maps the inputs that it will really get to the
# outputs that it used to give. `blocks.py` measures that drift, and `pose` takes it.
def refit_dense(known: Evidence) -> dict[str, Tensor]:
    """Refit a layer that stays dense, which would otherwise pass all drift on."""
    aim = pose(known, centred=known.site.bias is not None)
    weight = known.site.operation.to_weight(aim.matrix).contiguous()
    return {"weight": weight} | aim.bias(lambda x: aim.matrix @ x)
