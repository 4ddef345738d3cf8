"""The observation table, its readers, operators and quality control."""
