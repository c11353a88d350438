"""The C++ kernels: one submodule for each file of src/cpp/bindings."""
