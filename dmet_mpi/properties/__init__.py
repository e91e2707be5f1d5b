"""What is worked out from a finished calculation, as functions of its solution or its results."""
