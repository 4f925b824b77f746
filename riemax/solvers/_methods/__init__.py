"""The methods, one a file. Each is settings, `init_memory` and `move`. None imports another.

`gradient_descent` is the shortest. `bfgs` uses only what a user's own solver can.
"""
