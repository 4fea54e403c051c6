"""What `install()` does to a process. `installing.py` lists the parts."""
