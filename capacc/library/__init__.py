"""What users call. Each function imports its machinery when called, so that none waits for all."""
