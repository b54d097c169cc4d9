"""From paths, archives and web addresses to the bytes of each file."""
