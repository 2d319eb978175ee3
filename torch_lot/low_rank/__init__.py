"""Low-rank optimal transport: the plan Q diag(1/g) R^T, by mirror descent with one pass over the points an iteration.

    reference.py    the algorithm in torch. Read this first
    problem.py, start.py, kmeans.py, debiasing.py      its centred problem, its start, and the self terms
    core/, native.py        the same in C++
    kernels/, gpu.py        the same in Triton
    keops.py        the reference's sums as KeOps lazy tensors
    paper.py        the paper's own algorithms, as options
    solve.py        picks one of those, and gives its value (value.py) and its plan (factor.py, plan.py)
    method.py       the solver as `_call` knows it

The paper's symbols go by these names:

    a, b                        `Side.weights` of x and y
    C = A B^T                   `Side.features` of x and y, centred and transposed; or else `Problem.cost`
    Q                           weights * softmax(`Logits`), transposed. The softmax gives each point's *shares*
    A^T Q diag(1/g)             `means[0]`; for a cost that does not factor, Q diag(1/g) itself
    C R diag(1/g)               `fields[0]` @ features
    omega / g^2                 `within`
    gamma                       DAMPING / temperature
    log v1, log v2              +- `prices` / temperature; u1 and u2 are the softmax's denominators

Factors are held transposed, `(..., r, n)`, so that the long axis is last. A number for each component has shape
`(..., r, 1)`, and one for each batch item `(..., 1, 1)`.
"""
