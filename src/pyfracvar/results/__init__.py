"""What a solve returns: its curves, their storage and their pictures."""
