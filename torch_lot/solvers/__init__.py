"""The solvers, each with its passes in torch, and what they share. A backend is an argument."""
