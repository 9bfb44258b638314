"""Learning by trial: run, refit, design, and run again."""
