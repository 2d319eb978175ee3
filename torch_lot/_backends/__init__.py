"""What the solvers share of the compiled core, of Triton and of KeOps; and which of them a call gets."""
