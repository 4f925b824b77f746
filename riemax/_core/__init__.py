"""What every layer shares: the pytree base, tree arithmetic, statuses and input checks."""
