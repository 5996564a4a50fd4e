"""What a path stands for, and how its data files are opened."""
