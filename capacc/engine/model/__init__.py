"""A system compiled to the arrays that the kernels take."""
