"""Tables as people save them: lines, cells, headers and sample sheets."""
