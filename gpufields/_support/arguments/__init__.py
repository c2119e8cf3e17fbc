"""The types of the public arguments, and checks of them whose errors name the argument."""
