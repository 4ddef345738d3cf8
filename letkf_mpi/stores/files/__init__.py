"""Members in files of any format: finding them, recognising what they hold, and writing them."""
