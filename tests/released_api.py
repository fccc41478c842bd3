#!/usr/bin/env python3
"""Usage: tests/released_api.py [--added] [--no-tests]

Checks that the library still offers whatever a program could construct or call in
the last release, by comparing rustdoc's JSON, and that the release's tests and
benchmarks still compile against it. --added also lists the new public paths, and
--no-tests only compares.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

RELEASE = "1e1dd1c"
ROOT = Path(__file__).resolve().parent.parent
TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
SCRATCH = TARGET / "released-api"

# No outside program can obtain a value of these types. They must keep their paths, but
# their members, and the functions that need one, are free to change.
UNOBTAINABLE = [
    "node::Node",
    "node::Shard",
    "node::Session",
    # Only those three lead to these.
    "node::Control",
    "node::Parked",
    "node::ShardHandle",
    "node::persistence::Snapshot",
    # Its fields are public, but the type of one of them has no path and no constructor.
    "node::ClientCard",
]

UNSTABLE_TRAITS = ("Freeze", "StructuralPartialEq", "UnsafeUnpin")
TYPES = ("struct", "enum", "union", "trait")
# Keys of rustdoc's JSON that make no difference to a caller.
IGNORED = {"path", "has_body", "is_synthetic", "value", "expr", "is_literal"}


def kind(item):
    return next(iter(item["inner"]))


def body(item):
    return item["inner"][kind(item)]


def mentions(node, ids):
    if isinstance(node, dict):
        if node.get("resolved_path", {}).get("id") in ids:
            return True
        node = list(node.values())
    return isinstance(node, list) and any(mentions(child, ids) for child in node)


def substitute(node, arguments):
    if isinstance(node, list):
        return [substitute(child, arguments) for child in node]
    if not isinstance(node, dict):
        return node
    if isinstance(node.get("generic"), str) and node["generic"] in arguments:
        return arguments[node["generic"]]
    return {key: substitute(child, arguments) for key, child in node.items()}


class Library:
    """One version's items, private and hidden ones included."""

    def __init__(self, document):
        self.items = {int(id): item for id, item in document["index"].items()}
        self.names = {int(id): it["path"] for id, it in document["paths"].items()}
        self.paths = dict(self.walk(self.items[document["root"]], ""))

    def exports(self, module):
        for item in (self.items[id] for id in body(module)["items"]):
            if item["visibility"] != "public":
                continue
            if kind(item) != "use":
                yield item["name"], item
                continue
            use = body(item)
            foreign = {"id": use["id"], "inner": {"foreign": {}}}
            target = self.items.get(use["id"], foreign)
            if use["is_glob"]:
                yield from self.exports(target)
            else:
                yield use["name"], target

    def walk(self, module, prefix):
        for name, item in self.exports(module):
            suffix = {"function": "()", "macro": "!"}.get(kind(item), "")
            yield prefix + name + suffix, item
            if kind(item) == "module":
                yield from self.walk(item, f"{prefix}{name}::")

    def arguments(self, path):
        """The type arguments of a path to a local item, defaults included, by name."""
        given = (path["args"] or {}).get("angle_bracketed", {}).get("args", [])
        given = [argument["type"] for argument in given if "type" in argument]
        parameters = body(self.items[path["id"]])["generics"]["params"]
        parameters = [it for it in parameters if "type" in it["kind"]]
        defaults = [it["kind"]["type"]["default"] for it in parameters]
        return dict(
            zip((it["name"] for it in parameters), given + defaults[len(given) :])
        )

    def expand(self, node):
        """Replaces a type alias by what it stands for."""
        path = node.get("resolved_path")
        item = path and self.items.get(path["id"])
        if not item or kind(item) != "type_alias":
            return node
        return self.expand(substitute(body(item)["type"], self.arguments(path)))

    def fields(self, item):
        shape = body(item).get("kind")
        if not isinstance(shape, dict):
            return []
        listed = next(iter(shape.values()))
        ids = listed["fields"] if isinstance(listed, dict) else listed
        return [self.items[id] for id in ids]

    def impls(self, item):
        impls = (body(self.items[id]) for id in body(item).get("impls", []))
        return [it for it in impls if not it["blanket_impl"] and not it["is_negative"]]

    def members(self, item):
        """Public fields, variants, methods and associated items, by name."""
        fields = self.fields(item)
        found = [it for it in fields if kind(item) == "variant" or is_public(it)]
        own = body(item).get("variants", []) + body(item).get("items", [])
        found += [self.items[id] for id in own]
        inherent = [it for it in self.impls(item) if not it["trait"]]
        associated = [self.items[id] for it in inherent for id in it["items"]]
        found += filter(is_public, associated)
        return {it["name"] + "()" * (kind(it) == "function"): it for it in found}


def is_public(item):
    return item["visibility"] == "public"


class Comparison:
    """Follows the released paths, and the types that their signatures lead to."""

    def __init__(self, old, new):
        self.old, self.new, self.faults = old, new, []
        self.unobtainable = {old.paths[path]["id"] for path in UNOBTAINABLE}
        # For each released type, the type that has taken its place.
        self.successors, self.due = {}, []
        kept = []
        for path, item in old.paths.items():
            if path not in new.paths:
                if not self.is_uncallable(item):
                    self.faults.append(f"{path} is gone")
            elif kind(item) in TYPES:
                self.pair_named(path, item, new.paths[path])
            else:
                kept.append((path, item, new.paths[path]))
        for path, before, after in kept:
            self.compare_item(path, before, after, {})
        while self.due:
            self.compare_type(*self.due.pop())

    def pair_named(self, path, before, after):
        reference = {"resolved_path": {"id": after["id"], "args": None}}
        target = self.new.expand(reference).get("resolved_path")
        if not target or target["id"] not in self.new.items:
            self.faults.append(f"{path} is now another kind of item")
        elif not self.pair(path, before["id"], target):
            self.faults.append(f"{path} is no longer the type of its other paths")

    def pair(self, name, old_id, new_path):
        if old_id not in self.successors:
            self.successors[old_id] = new_path["id"]
            before, after = self.old.items[old_id], self.new.items[new_path["id"]]
            # Type parameters that are new stand for their defaults, or an alias's choice.
            known = self.old.arguments({"id": old_id, "args": None})
            added = dict(list(self.new.arguments(new_path).items())[len(known) :])
            if None in added.values():
                self.faults.append(f"{name} has a new type parameter")
            elif old_id not in self.unobtainable:
                self.due.append((name, before, after, added))
        return self.successors[old_id] == new_path["id"]

    def is_uncallable(self, item):
        if kind(item) != "function":
            return False
        inputs = [type for _, type in body(item)["sig"]["inputs"]]
        values = [it.get("borrowed_ref", {}).get("type", it) for it in inputs]
        needed = [it for it in values if "resolved_path" in it]
        return mentions(needed, self.unobtainable)

    def same(self, before, after):
        if isinstance(before, list) and isinstance(after, list):
            return len(before) == len(after) and all(map(self.same, before, after))
        if isinstance(before, str) and before.startswith("impl "):
            # The made-up name of an `impl Trait` parameter. Its bounds are compared.
            return isinstance(after, str) and after.startswith("impl ")
        if not (isinstance(before, dict) and isinstance(after, dict)):
            return before == after
        before, after = self.old.expand(before), self.new.expand(after)
        if before.keys() != after.keys():
            return False
        if "id" in before:
            return self.same_path(before, after)
        if "inputs" in before and "is_c_variadic" in before:
            before, after = (
                {**it, "inputs": [type for _, type in it["inputs"]]}
                for it in (before, after)
            )
        if "is_const" in before and not before["is_const"]:
            after = {**after, "is_const": False}
        return all(
            self.same(before[key], after[key]) for key in before.keys() - IGNORED
        )

    def same_path(self, before, after):
        local = (before["id"] in self.old.items, after["id"] in self.new.items)
        name = self.old.names.get(before["id"], [before["path"]])
        if name[0] != "ringshard":
            same_name = name == self.new.names.get(after["id"], [after["path"]])
            return same_name and self.same(before["args"], after["args"])
        if not all(local) or not self.pair("::".join(name[1:]), before["id"], after):
            return False
        old = list(self.old.arguments(before).values())
        return self.same(old, list(self.new.arguments(after).values())[: len(old)])

    def compare_item(self, path, before, after, added):
        if kind(before) in ("module", "macro", "foreign") or self.is_uncallable(before):
            return
        if kind(before) == "variant" == kind(after):
            self.compare_type(path, before, after, added)
        elif not self.same(before["inner"], substitute(after["inner"], added)):
            self.faults.append(f"{path} has another type or signature")

    def compare_type(self, path, before, after, added):
        if kind(before) != kind(after):
            self.faults.append(f"{path} is now another kind of item")
            return
        old, new = self.old.members(before), self.new.members(after)
        for name, member in old.items():
            if name in new:
                self.compare_item(f"{path}::{name}", member, new[name], added)
            elif not self.is_uncallable(member):
                self.faults.append(f"{path}::{name} is gone")

        # An addition breaks literals, exhaustive matches and implementations.
        fields = self.old.fields(before)
        closed = []
        if kind(before) == "variant" or all(map(is_public, fields)):
            closed = self.new.fields(after)
        closed += [it for it in new.values() if kind(it) == "variant"]
        if kind(before) == "trait":
            closed = [it for it in new.values() if body(it).get("has_body") is False]
        for name in {it["name"] for it in closed} - {it["name"] for it in old.values()}:
            self.faults.append(f"{path}::{name} is new, in a type that was complete")

        traits = [substitute(it, added) for it in self.new.impls(after) if it["trait"]]
        for impl in self.old.impls(before):
            if not impl["trait"] or not self.is_nameable(impl["trait"]):
                continue
            if not any(self.same_impl(impl, it) for it in traits):
                self.faults.append(
                    f"{path} no longer implements {impl['trait']['path']}"
                )

    def is_nameable(self, trait):
        name = self.old.names.get(trait["id"], ["ringshard"])
        if name[0] != "ringshard":
            return name[-1] not in UNSTABLE_TRAITS
        return any(item["id"] == trait["id"] for item in self.old.paths.values())

    def same_impl(self, before, after):
        names = [it["trait"]["path"].split("::")[-1] for it in (before, after)]
        return names[0] == names[1] and self.same(before["trait"], after["trait"])


def cargo(folder, *arguments, **variables):
    environment = {**os.environ, "CARGO_TARGET_DIR": str(TARGET), **variables}
    subprocess.run(["cargo", *arguments], cwd=folder, env=environment, check=True)


def describe(folder, name):
    # JSON is an unstable format. Only rustdoc is told to allow it, so nothing is rebuilt.
    rustdoc = SCRATCH / "rustdoc"
    rustdoc.write_text('#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc "$@"\n')
    rustdoc.chmod(0o755)
    output = TARGET / "doc/ringshard.json"
    output.unlink(missing_ok=True)
    flags = "-Zunstable-options --output-format=json --cap-lints=allow"
    flags += " --document-hidden-items --document-private-items"
    arguments = ["rustdoc", "--locked", "--lib", "--", *flags.split()]
    cargo(folder, *arguments, RUSTDOC=str(rustdoc))
    return Library(json.loads(output.replace(SCRATCH / f"{name}.json").read_text()))


def unpack_release():
    folder = SCRATCH / "release"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "--extract"], cwd=folder, input=archive, check=True)
    return folder


def compile_released_tests(folder):
    for name in ("src", "tuning"):
        shutil.rmtree(folder / name)
        shutil.copytree(ROOT / name, folder / name, copy_function=shutil.copy)
    shutil.copy(ROOT / "Cargo.lock", folder)

    def if_released(bench):
        return bench[0] if any(folder.glob(f"benches/{bench[1]}*")) else ""

    manifest = (ROOT / "Cargo.toml").read_text()
    bench = r'\[\[bench\]\]\nname = "(\w+)"\n(.+\n)*'
    (folder / "Cargo.toml").write_text(re.sub(bench, if_released, manifest))
    cargo(folder, "check", "--locked", "--all-targets")


def main(options):
    if not options <= {"--added", "--no-tests"}:
        sys.exit(__doc__)
    release = unpack_release()
    old, new = describe(release, "release"), describe(ROOT, "current")
    if "--added" in options:
        for path in sorted(new.paths.keys() - old.paths.keys()):
            print(f"added: {path}")
    faults = sorted(set(Comparison(old, new).faults))
    print(*faults, sep="\n")
    print(f"{len(old.paths)} released paths, {len(faults)} faults", flush=True)
    if "--no-tests" not in options:
        compile_released_tests(release)
    sys.exit(bool(faults))


if __name__ == "__main__":
    main(set(sys.argv[1:]))
