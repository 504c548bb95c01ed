"""What a model is: its checked arrays, its form on a device, and the chain of a policy."""
