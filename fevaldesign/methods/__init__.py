"""One module or folder for each command, named after it."""
