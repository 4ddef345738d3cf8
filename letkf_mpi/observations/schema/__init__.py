"""What a file's columns mean, inferred once and alike on all the ranks that read it."""
