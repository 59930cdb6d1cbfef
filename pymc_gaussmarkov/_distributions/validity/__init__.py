"""Whether a process is valid, is Markov, and suits its rows."""
