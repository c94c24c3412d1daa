"""One module for each method: its options, fit, summary lines, layers and result. See `_core/method.py`."""
