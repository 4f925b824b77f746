"""Methods that only compare values: `nelder_mead`, `cmaes` and `swarm`.

Their `problem` estimates derivatives, in a narrow valley along `principal_axes`. The first two
share `direct_search`.
"""
