"""What any node here stands on: its process, threads, parameters and action servers."""
