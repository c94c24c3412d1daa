"""H3 cells, isolated draws and neighbours, on plain arrays."""
