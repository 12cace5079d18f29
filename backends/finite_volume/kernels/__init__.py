"""Stencils that are traced once, and then run by torch or as machine code.

`tracing` records the arithmetic of one cell as a `Kernel`. An engine runs kernels over a grid:
`engine.Engine` in torch, for gradients and devices, and `compiled.CompiledEngine` on the host, with
the loops that `machine` compiles through LLVM.
"""
