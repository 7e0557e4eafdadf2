"""CSV and other text tables, from a file, a pipe or a serial port."""
