"""The torch forms of the passes and the smaller inner loops. The paper's own steps are in `torch_lot.solvers`."""
