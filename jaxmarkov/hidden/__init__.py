"""Hidden Markov models: states that are seen with error, or only through measurements."""
