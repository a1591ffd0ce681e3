"""How work is run: compiling, threads, workers and forks."""
