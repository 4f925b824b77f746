"""Methods for a smooth cost, one a file. Each is settings, `init_memory` and `move`.

`truncated_cg`, `global_step` and `cubic_model` each minimise one kind of model. `preconditioner`
holds a user's, and `pivot` the one for a rigid motion.
"""
