"""A Griffe extension: docstrings give arguments as lines of "name: meaning", which Markdown would run together."""

import re

import griffe


class ArgumentsAsLists(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"^([a-z_]+(?:, [a-z_]+)*): ", r"\n- `\1`: ", obj.docstring.value, flags=re.M)
