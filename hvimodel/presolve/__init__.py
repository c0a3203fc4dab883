"""Changes to a problem that leave its solutions as they are, and make them easier to find."""
