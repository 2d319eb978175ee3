"""The experiments of Scetbon, Cuturi and Peyré (2021), run again."""
