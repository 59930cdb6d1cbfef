"""The processes, one family a file. Each is its mean and its transitions, in PyTensor."""
