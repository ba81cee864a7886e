"""What the `hq-sql` command does once its arguments are parsed."""
