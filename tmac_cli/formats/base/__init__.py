"""What every family of formats shares: what a file holds, and where one goes."""
