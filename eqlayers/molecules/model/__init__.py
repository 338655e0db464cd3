"""From a graph to a property: what is fitted before a network, and what turns its features into a result."""
