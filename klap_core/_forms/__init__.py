"""Only for stored data: the paths under which released pickles name a private class."""
