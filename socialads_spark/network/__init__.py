"""What is built once from the edges: their users, and the graphs that ads spread on."""
