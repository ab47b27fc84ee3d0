"""What every loop needs beside arithmetic: the clock, the record and random numbers."""
