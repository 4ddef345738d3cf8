"""Steps before and after the analysis, one file a method. None is imported until it is on."""
