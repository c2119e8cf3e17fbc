"""The PyTorch back end. Importing any of its modules imports PyTorch."""
