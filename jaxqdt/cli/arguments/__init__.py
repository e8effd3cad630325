"""One module for each command, with its SUMMARY, its EXAMPLES and a function add_arguments(command)."""
