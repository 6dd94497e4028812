"""Draw whole periods or weighted windows, and cut them down to the steps that matter."""
