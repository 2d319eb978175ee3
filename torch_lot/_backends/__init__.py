"""Who does the arithmetic. `Backend` is the interface and its torch form; KeOps and the core override parts."""
