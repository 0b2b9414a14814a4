"""What the numerical code runs on: the compiler and its cache, threads, and the memory limit."""
