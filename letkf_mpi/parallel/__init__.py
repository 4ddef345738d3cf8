"""MPI: the communicator, the domain decomposition, and reproducible sums."""
