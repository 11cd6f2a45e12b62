"""JIT set-up, SIMD and varints: the only code that uses numba's or LLVM's internals."""
