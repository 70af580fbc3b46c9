"""The files that people read: the table of clusters, and the report."""
