"""The nearest passive model with given poles: the task, the search for its solution, and the last check."""
