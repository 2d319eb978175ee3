"""What every layer shares: checks, backends, autograd, devices, processes, random draws and pickling."""
