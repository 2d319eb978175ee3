"""What every layer shares: checks, autograd, devices, processes, random draws and pickling."""
