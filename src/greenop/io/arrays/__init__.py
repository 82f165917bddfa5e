"""Making sense of files of named arrays, which do not say what their axes are."""
