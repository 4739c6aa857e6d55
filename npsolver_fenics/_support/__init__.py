"""Small helpers that every layer may use: MPI errors, threads, files and versions."""
