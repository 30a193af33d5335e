"""The path under which the first release offered the file reader."""
