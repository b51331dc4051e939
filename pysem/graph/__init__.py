"""Parts become a graph of matrices, and that, bound to rows, a program from the parameters to stacks."""
