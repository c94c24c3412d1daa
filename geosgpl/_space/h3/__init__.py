"""H3 cells: indexing points, and choosing a resolution."""
