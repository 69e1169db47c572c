"""Joint states in, commands out, and the loop that runs a follower between them."""
