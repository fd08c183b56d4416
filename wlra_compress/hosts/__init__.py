"""The glue for other libraries, a file each. A file is imported only when its library is needed."""
