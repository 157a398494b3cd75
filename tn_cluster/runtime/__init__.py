"""What every solver needs: errors, progress, threads, the memory budget, the result type."""
