"""The operations for given weights. Each chooses its back end in one place."""
