"""Training: recipes, the compiled step, the loop and its checkpoints."""
