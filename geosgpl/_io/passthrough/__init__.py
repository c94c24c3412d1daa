"""The new file of `geosgpl predict`, from its reader to the output with no value changed.

`reading` gives the file as an Arrow table, and `interpreting` gives the model its own copy of the
few columns that it needs. `output` appends the predictions to the table and picks a writer.
"""
