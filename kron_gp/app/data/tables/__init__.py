"""Tables, from bytes to columns, to what each column means, to a `Dataset`."""
