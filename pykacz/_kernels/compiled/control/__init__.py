"""What every loop needs beside arithmetic: the clock, the history and random numbers."""
