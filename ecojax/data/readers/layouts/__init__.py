"""From a table's columns to records: wide tables, long tables and logs."""
