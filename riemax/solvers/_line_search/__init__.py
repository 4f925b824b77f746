"""Step rules. `line` is the interface; `backtracking` and `wolfe` hold the rules."""
