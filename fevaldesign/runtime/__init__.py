"""How a method runs: ranks, checkpoints, stops and progress."""
