"""The whole method, in cycles of ascent, audit and refit. It writes no file and imports no Lightning."""
