"""Reports: a module for each command, named after it, and the figures that they share."""
