"""A dense design whose sweep is vectorised by hand for a CPU. Only the choice of a design knows of it."""
