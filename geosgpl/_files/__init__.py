"""Reading files into GeoDataFrames."""
