"""What every node needs: its process, threads, parameters and message conversions."""
