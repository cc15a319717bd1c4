"""What is paid: immutable pytrees with their checks, and no solvers."""
