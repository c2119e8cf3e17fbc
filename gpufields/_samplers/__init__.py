"""The public samplers: arguments in, fields out."""
