"""What the arguments mean: blocks, partition, graph, and users' own functions."""
