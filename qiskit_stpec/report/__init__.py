"""What the user reads: plans, results, merged results and their displays. Internal."""
