"""What users pass: its types, and checks whose errors name the argument."""
