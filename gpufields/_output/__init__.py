"""Fields in other forms: labelled arrays and pictures."""
