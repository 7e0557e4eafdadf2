"""Output that the offline packages share: files, tables, plots and progress bars."""
