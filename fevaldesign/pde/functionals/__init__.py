"""From solutions to outputs."""
