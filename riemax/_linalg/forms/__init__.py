"""Quadratic forms in a user's function, and faster products with its square matrices.

Autodiff gives the gradient of `x'Ax` as `A x + A'x`, one product after the other. Here the form is
found in the traced program, however it was spelt, and gets both from one pass over A.

- `rows`: operations that leave the rows of an array apart, and so commute with a product.
- `find`: the products and the forms in a program.
- `sums`: sums along short rows, which a product does faster.
- `run`: the program, with those replaced.
"""
