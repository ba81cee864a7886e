"""The language that kernels are written in: pointers, structs, vectors, sorting and searching."""
