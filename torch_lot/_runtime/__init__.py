"""What the solvers stand on: autograd, devices, processes, random draws and pickling."""
