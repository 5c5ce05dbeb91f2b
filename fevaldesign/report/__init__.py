"""Reports. Each result has a module, named after its file, with TITLE, answer and sections."""
