"""The processes and schemes from which models are built."""
