"""Parts and data become one differentiable -2 log-likelihood.

`Structure` checks a tree of models and sorts its groups into families of equal structure. Each family has a `Form`,
the graph that its expectation makes of its matrices. `Problem` binds each family to its data as a `Term`. After that
an evaluation is parameter vector -> stacks (a `Program`) -> kernel, with no names or tables on the way.
"""
