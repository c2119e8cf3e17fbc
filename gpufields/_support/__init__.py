"""What every other package uses: argument checks, array operations, and the machine's memory and threads."""
