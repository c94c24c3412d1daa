"""What every method shares: its interface, the rows that it reads, and the fit that it gives."""
