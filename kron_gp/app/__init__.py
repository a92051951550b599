"""Reading users' files and filling their gaps: an application on the library's public names."""
