"""What sets a policy's prices: the interface, and the baselines. `replan` has its own folder."""
