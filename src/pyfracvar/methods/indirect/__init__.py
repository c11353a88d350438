"""What `Moments` and `IntegerExpansion` share: from an expanded problem to its solution."""
