"""What is wrong with a result, in plain words, and the setting to look at."""
