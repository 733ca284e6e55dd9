"""Mr.ASH by gradient ascent: the model, its objective, its optimiser and its start."""
