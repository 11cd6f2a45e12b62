"""What drives the engine: state cells, the reorder buffer, triggers, sorting and checkpoints."""
