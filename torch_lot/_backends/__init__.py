"""The backends other than torch: KeOps and the compiled core, each a set of replacements for passes."""
