"""The statement of a problem, its checks, and its reduction to integral form."""
