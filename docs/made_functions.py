"""A Griffe extension. The reference is read from the source, but these modules make their functions as they run."""

import griffe


class InspectMadeFunctions(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for name in ("elementwise", "reductions"):
            module = pkg["expr", name]
            live = griffe.inspect(name, filepath=module.filepath, parent=module.parent, docstring_parser="numpy")
            for function in live.functions.values():
                if not function.is_alias:
                    module.set_member(function.name, function)
