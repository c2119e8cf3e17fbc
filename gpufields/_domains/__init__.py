"""The locations of a field's values: `Domain` in `base`, and its subclasses `Grid`, `Points` and `Globe`."""
