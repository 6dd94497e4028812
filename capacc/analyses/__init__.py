"""The questions that users ask, each answered from samples and their risk."""
