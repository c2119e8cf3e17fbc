"""Fields in other forms: labelled arrays, files and pictures."""
