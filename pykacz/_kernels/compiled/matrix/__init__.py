"""Dense and CSR row loops, and whole passes over them."""
