"""Dedalus problems as data that torch runs: on any device, in batches, and with gradients.

A *lifted* problem is `M dt(y) + L y = F(t, y)` with Dedalus's own discretisation. `matrices` holds
M and L, and F is a `program` of `sparse` products, spectral `transforms` and pointwise arithmetic.
`system`, `space`, `problem` and `prior` give it the interfaces of any other backend, and `storage`
puts it in a model's file. Nothing here imports Dedalus: `backends.dedalus` does the lifting.
"""
