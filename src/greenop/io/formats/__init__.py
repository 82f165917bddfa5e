"""One reader for each kind of file. `detect.read_raw` chooses among them."""
