"""What several test modules share, and the programs that tests start."""
