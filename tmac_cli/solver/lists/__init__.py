"""CP and Tucker models, fitted to the list of observed entries at a cost that follows it."""
