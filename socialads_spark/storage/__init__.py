"""Where tables lie, and how tasks leave them for one another. Nothing here reads an input."""
