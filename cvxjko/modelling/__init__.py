"""The modeller's front end: cell variables, and the answer to a problem that is typed in them."""
