"""Stencils that are traced once, and then run by torch or as machine code.

`tracing` records the arithmetic of one cell as a `Kernel`. An engine runs kernels over a grid:
`engine.Engine` in torch, for gradients and devices, and `compiled.CompiledEngine` on the host, with
the loops that `machine` compiles through LLVM.

`recording` instead traces a whole torch function of a state, and cuts it into the kernels of a
`program`. That is how the method of lines and large transfers between grids get their machine code.
"""
