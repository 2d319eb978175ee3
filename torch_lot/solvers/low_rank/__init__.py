"""Low-rank optimal transport by mirror descent on (Q, R, g): the paper's Algorithm 3, made fast.

The algorithms as printed are in `torch_lot.baselines.as_printed`. Here they go by these names:

    the paper                   here
    ---------------------------------------------------------------------------------------------------------
    a, b (p1, p2)               `Side.weights` of x and y
    C = A B^T                   `Side.features` of x and y, centred and transposed; or else `LowRankProblem.cost`
    Q                           `weights` softmax(`field` @ `features` + `bias` + `correction`), transposed
    A^T Q diag(1/g)             `means_x`; for a cost that does not factor, Q diag(1/g) itself
    C R diag(1/g)               `Slope.gradient_x` @ `features`
    omega / g^2                 `Slope.within`
    gamma, epsilon, alpha       `step`, `epsilon`, `LowRankProblem.floor`
    xi1, xi2, xi3               `Xi`, in logarithms, from `mirror.mirror_step`
    LR-Dykstra (Algorithm 2)    `projections.project`
    log v1, log v2              `correction`; u1 and u2 are the softmax's denominators
    the loop of Algorithm 3     `descent.descend`
    Delta                       `mirror.delta`

Factors are held transposed, `(..., r, n)`, so that the long axis is last. A number for each component has
shape `(..., r, 1)`, one for each batch item `(..., 1, 1)`, and the two sides stack in front.
"""
