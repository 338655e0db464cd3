"""The networks, and what turns their features into a property."""
