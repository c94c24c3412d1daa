"""What the user sees: results, tables, geometries, plots and exported files."""
