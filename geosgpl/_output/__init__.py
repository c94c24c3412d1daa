"""Everything that shows a fit: layers, the record, reports and pictures."""
