"""The methods, one a file. Each is settings, `init_memory` and `move`.

`gradient_descent` is the shortest. `bfgs` uses only what a user's own solver can. Two run
another solver: `augmented_lagrangian` for each step, and `proximal_gradient` for its last.
"""
