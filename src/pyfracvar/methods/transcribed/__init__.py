"""What `Direct` and `Spectral` share: a problem in integral form, on a mesh."""
