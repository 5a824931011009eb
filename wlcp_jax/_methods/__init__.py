"""One algorithm a file. None knows how `M` is stored."""
