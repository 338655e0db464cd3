"""A run: the problem that it solves, its steps, its folder and its reports."""
