"""Reading files into GeoDataFrames, and writing fits to files."""
