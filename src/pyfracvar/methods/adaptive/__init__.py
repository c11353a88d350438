"""How `Spectral` chooses its cells: where to start, where the error is, and how to split."""
