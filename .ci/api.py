"""Usage: api.py COMMIT [--list]

Fails unless the working tree's public API holds all of COMMIT's, but for the items that the changelog
gives a new upgrade step for, and those of `multi_core::backend` that the manual does not show. `--list` prints the tree's API instead.

An API is a set of lines, each a fact that a program may rely on. A type goes by one of its released
public paths, never by where it is defined, so it may move if a re-export stays behind. Lines are
compared as text: a looser bound or a renamed generic parameter also counts as a change.
"""

import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import changelog

# rustdoc also reports unstable auto traits, which no program can name.
AUTO_TRAITS = {"Send", "Sync", "Unpin", "UnwindSafe", "RefUnwindSafe"}


def run(*command, **options):
    result = subprocess.run(command, stdout=subprocess.PIPE, check=False, **options)
    if result.returncode:
        sys.exit(f"error: `{' '.join(command)}` failed")
    return result.stdout


def document(root, target):
    """Describes each published library of the workspace at `root`."""
    metadata = json.loads(run("cargo", "metadata", "--no-deps", "--format-version=1", cwd=root))
    libraries = {
        library["name"]: package
        for package in metadata["packages"]
        for library in package["targets"]
        if package["publish"] != [] and {"lib", "rlib", "proc-macro"} & set(library["kind"])
    }
    flags = "-Zunstable-options --output-format=json --document-private-items --document-hidden-items"
    run(
        *("cargo", "doc", "--quiet", "--locked", "--no-deps", "--lib", "--all-features"),
        *(f"--package={package['name']}" for package in libraries.values()),
        f"--target-dir={target}",
        cwd=root,
        env=os.environ | {"RUSTC_BOOTSTRAP": "1", "RUSTDOCFLAGS": f"{flags} --cap-lints=allow"},
    )
    return {
        name: json.loads((target / "doc" / f"{name}.json").read_bytes())
        | {
            "features": package["features"],
            "internal": Path(package["manifest_path"]).is_relative_to(root / "crates/internal"),
        }
        for name, package in libraries.items()
    }


def document_commit(commit, target):
    """Like `document`, but once for each commit, toolchain and version of this script."""
    key = hashlib.sha256(commit.encode() + run("rustc", "-vV") + Path(__file__).read_bytes())
    root = target / f"released-{key.hexdigest()[:12]}"
    saved = root / "crates.json"
    if not saved.exists():
        root.mkdir(parents=True, exist_ok=True)
        run("tar", "-x", cwd=root, input=run("git", "archive", commit))
        partial = root / "partial.json"
        partial.write_text(json.dumps(document(root, root / "target")))
        partial.rename(saved)
    return json.loads(saved.read_bytes())


def untag(value):
    """Splits one of rustdoc's enums into its variant and contents."""
    return (value, None) if isinstance(value, str) else next(iter(value.items()))


def hidden(item):
    return {"other": "#[doc(hidden)]"} in item["attrs"]


def visible(item):
    # The members of traits and enums have the visibility "default".
    return item["visibility"] in ("public", "default") and not hidden(item)


def angled(parts):
    return f"<{', '.join(parts)}>" if parts else ""


class Api:
    """The lines of one workspace. An item's key, (crate, id), is the same from every crate."""

    def __init__(self, crates, released=None):
        self.crates = crates
        self.lines = set()
        self.closed = set()  # Facts that must not be new, each with its trait or None.
        self.paths = {}
        self.definitions = {
            (entry["kind"], *entry["path"]): (name, int(id))
            for name, crate in crates.items()
            for id, entry in crate["paths"].items()
            if entry["crate_id"] == 0
        }
        for name, crate in crates.items():
            if not crate["internal"]:
                self.walk(name, (name, crate["root"]))
                for feature, enabled in crate["features"].items():
                    self.lines.add(f"{name} has the feature {feature}")
                    for other in crate["features"].keys() & enabled:
                        self.lines.add(f"{name}'s feature {feature} enables {other}")

        # A new path must not rename a released item.
        old = (released or self).paths
        self.names = {}
        for path in sorted(self.paths, key=lambda p: (p not in old, p[0].count(":"), p)):
            self.names.setdefault(self.paths[path], path[0])
        for (path, kind), key in self.paths.items():
            origin = "" if self.names[key] == path else f" = {self.names[key]}"
            self.lines.add(f"{kind} {path}{origin}")
        for key, name in self.names.items():
            if key[0] in crates:
                Writer(self, key[0]).item(name, self.item(key))
        for name, crate in crates.items():
            for item in crate["index"].values():
                if "impl" in item["inner"] and not hidden(item):
                    Writer(self, name).impl(item["inner"]["impl"])

    def item(self, key):
        return self.crates[key[0]]["index"][str(key[1])]

    def resolve(self, crate, id):
        """The key of an id that `crate` uses. For a foreign item it is (kind, path)."""
        entry = self.crates[crate]["paths"].get(str(id))
        if entry is None or entry["crate_id"] == 0:
            return crate, id
        if entry["path"][0] in self.crates:
            return self.definitions[(entry["kind"], *entry["path"])]
        return entry["kind"], "::".join(entry["path"])

    def exports(self, module, with_hidden, seen=()):
        """Maps each (name, kind) that a module or an enum exports to its key."""
        if module[0] not in self.crates:
            return {("*", "glob"): module}
        own, globbed = {}, {}
        inner = untag(self.item(module)["inner"])[1]
        for id in inner.get("items", inner.get("variants")):
            key = module[0], id
            item = self.item(key)
            name, use = item["name"], item["inner"].get("use")
            if item["visibility"] not in ("public", "default") or hidden(item) and not with_hidden:
                continue
            if use:
                name, key = use["name"], self.resolve(module[0], use["id"])
                if use["is_glob"]:
                    if key not in seen:
                        globbed |= self.exports(key, with_hidden, (*seen, module))
                    continue
            if key[0] not in self.crates:
                own[name, key[0]] = key
            elif name and (with_hidden or not hidden(self.item(key))):
                own[name, untag(self.item(key)["inner"])[0]] = key
        return globbed | own

    def walk(self, path, module, seen=()):
        if "prelude" in path.split("::"):
            # A glob imports hidden names too.
            for name, _ in self.exports(module, with_hidden=True):
                self.closed.add((f"{path} exports {name}", None))
        for (name, kind), key in self.exports(module, with_hidden=False).items():
            self.paths[f"{path}::{name}", kind] = key
            if kind == "module" and key not in seen:
                self.walk(f"{path}::{name}", key, (*seen, module))


class Writer:
    """Adds the lines for an item of one crate. What it does not know is an error, never skipped."""

    def __init__(self, api, crate):
        self.api, self.crate, self.add = api, crate, api.lines.add
        self.ours = set()  # The workspace's items that it has named so far.

    def child(self, id):
        return self.api.item((self.crate, id))

    def item(self, name, item, context=""):
        kind, inner = untag(item["inner"])
        match kind:
            case "module":
                pass
            case "macro":
                self.add(f"{name}: {' '.join(inner.split())}")
            case "proc_macro":
                self.add(f"{name}: {inner['kind']} macro {inner['helpers']}")
            case "function":
                params, where = self.generics(inner["generics"])
                self.add(f"{context}{name}: {self.signature(inner, params)}{where}")
                if inner["header"]["is_const"]:
                    self.add(f"{context}{name} is const")
            case "constant" | "assoc_const" | "static":
                mutable = "mut " if inner.get("is_mutable") else ""
                self.add(f"{context}{name}: {mutable}{self.type(inner['type'])}")
            case "type_alias" | "assoc_type":
                params, where = self.generics(inner["generics"])
                bounds = f": {self.bounds(inner['bounds'])}" if inner.get("bounds") else ""
                value = f" = {self.type(inner['type'])}" if inner["type"] else ""
                self.add(f"{context}type {name}{params}{bounds}{value}{where}")
            case "struct" | "enum" | "variant":
                self.data(name, item)
            case "trait":
                self.trait(name, inner)
            case _:
                raise NotImplementedError(kind)

    def data(self, name, item):
        kind, inner = untag(item["inner"])
        if kind != "variant":
            self.add(f"{kind} {name}{''.join(self.generics(inner['generics']))}")
        form, ids = ("enum", inner["variants"]) if kind == "enum" else untag(inner["kind"])
        members = [self.child(id) for id in (ids["fields"] if isinstance(ids, dict) else ids or [])]
        for member in filter(visible, members):
            if kind == "enum":
                self.add(f"variant {name}::{member['name']}")
                self.data(f"{name}::{member['name']}", member)
            else:
                self.add(f"{name}.{member['name']}: {self.type(member['inner']['struct_field'])}")
        # A program can build or match this in full, so it may neither grow nor close.
        if "non_exhaustive" not in item["attrs"] and all(map(visible, members)):
            names = ", ".join(sorted(member["name"] for member in members))
            self.add(f"{name} is exhaustive: {form} {{{names}}}")

    def trait(self, name, trait):
        params, where = self.generics(trait["generics"])
        unsafe = "unsafe " if trait["is_unsafe"] else ""
        bounds = f": {self.bounds(trait['bounds'])}" if trait["bounds"] else ""
        self.add(f"{unsafe}trait {name}{params}{bounds}{where}")
        if trait["is_dyn_compatible"]:
            self.add(f"{name} is dyn compatible")
        for member in map(self.child, trait["items"]):
            path = f"{name}::{member['name']}"
            kind, inner = untag(member["inner"])
            provided = inner[{"function": "has_body", "assoc_const": "value", "assoc_type": "type"}[kind]]
            if not provided:
                self.api.closed.add((f"{path} is required", name))
            if visible(member):
                self.item(path, member)
                if provided:
                    self.add(f"{path} is provided")

    def impl(self, impl):
        # `blanket_impl` marks rustdoc's copy of a blanket impl, not the impl itself.
        if impl["blanket_impl"] or impl["is_negative"]:
            return
        subject = self.type(impl["for"])
        needed = set(self.ours)
        trait = self.path(impl["trait"]) if impl["trait"] else ""
        short = trait.split("::")[-1]
        if impl["is_synthetic"] and short not in AUTO_TRAITS or short == "StructuralPartialEq":
            return
        # A public trait of ours may take a marker type that programs infer and cannot name.
        key = trait and self.api.resolve(self.crate, impl["trait"]["id"])
        needed |= {key} if key in self.ours and key in self.api.names else self.ours
        if not needed or not needed <= self.api.names.keys():
            return
        params, where = self.generics(impl["generics"])
        head = f"impl{params} {trait and trait + ' for '}{subject}{where}"
        if trait:
            self.add(head)
        for member in map(self.child, impl["items"]):
            # The trait fixes the rest of its impl.
            if "assoc_type" in member["inner"] if trait else visible(member):
                self.item(member["name"], member, f"{head} | ")

    def signature(self, function, params=""):
        header, sig = function["header"], function["sig"]
        words = [word for word in ("async", "unsafe") if header[f"is_{word}"]]
        if header["abi"] != "Rust":
            words.append(f"extern {untag(header['abi'])[0]}")
        inputs = (("self: " if name == "self" else "") + self.type(t) for name, t in sig["inputs"])
        return " ".join([*words, f"fn{params}({', '.join(inputs)}){self.output(sig)}"])

    def output(self, sig):
        return f" -> {self.type(sig['output'])}" if sig["output"] else ""

    def generics(self, generics):
        """The parameters, and a sorted `where` clause with every bound, wherever it was written."""
        params, clauses = [], set()

        def require(subject, bounds):
            clauses.update(f"{subject}: {self.bound(bound)}" for bound in bounds)

        for param in generics["params"]:
            name, (kind, inner) = param["name"], untag(param["kind"])
            if kind == "lifetime":
                clauses.update(f"{name}: {other}" for other in inner["outlives"])
            elif kind == "const":
                name = f"const {name}: {self.type(inner['type'])}"
                name += f" = {inner['default']}" if inner["default"] else ""
            elif inner["is_synthetic"]:
                continue  # An `impl Trait` argument shows among the inputs.
            else:
                require(name, inner["bounds"])
                name += f" = {self.type(inner['default'])}" if inner["default"] else ""
            params.append(name)
        for kind, inner in map(untag, generics["where_predicates"]):
            if kind == "lifetime_predicate":
                clauses.update(f"{inner['lifetime']}: {other}" for other in inner["outlives"])
            else:
                require(self.binder(inner) + self.type(inner["type"]), inner["bounds"])
        return angled(params), f" where {', '.join(sorted(clauses))}" if clauses else ""

    def binder(self, owner):
        names = [param["name"] for param in owner["generic_params"]]
        return f"for{angled(names)} " if names else ""

    def bounds(self, bounds):
        return " + ".join(sorted(map(self.bound, bounds)))

    def bound(self, bound):
        kind, inner = untag(bound)
        if kind == "outlives":
            return inner
        if kind == "use":
            return "use" + angled([untag(captured)[1] for captured in inner])
        maybe = "?" if inner.get("modifier") == "maybe" else ""
        return self.binder(inner) + maybe + self.path(inner["trait"])

    def path(self, path):
        key = self.api.resolve(self.crate, path["id"])
        if key[0] in self.api.crates:
            self.ours.add(key)
            name = self.api.names.get(key) or self.api.item(key)["name"]
        else:
            name = key[1]
        return name + self.arguments(path["args"])

    def arguments(self, arguments):
        if not arguments:
            return ""
        kind, inner = untag(arguments)
        if kind == "parenthesized":
            return f"({', '.join(map(self.type, inner['inputs']))}){self.output(inner)}"
        parts = [self.term(argument) for argument in inner["args"]]
        for constraint in inner["constraints"]:
            kind, value = untag(constraint["binding"])
            value = f" = {self.term(value)}" if kind == "equality" else f": {self.bounds(value)}"
            parts.append(constraint["name"] + self.arguments(constraint["args"]) + value)
        return angled(parts)

    def term(self, term):
        kind, inner = untag(term)
        return self.type(inner) if kind == "type" else inner if kind == "lifetime" else inner["expr"]

    def type(self, type):
        kind, inner = untag(type)
        match kind:
            case "generic" | "primitive":
                return inner
            case "resolved_path":
                return self.path(inner)
            case "tuple":
                return f"({', '.join(map(self.type, inner))}{',' if len(inner) == 1 else ''})"
            case "slice":
                return f"[{self.type(inner)}]"
            case "array":
                return f"[{self.type(inner['type'])}; {inner['len']}]"
            case "borrowed_ref":
                lifetime = f"{inner['lifetime']} " if inner["lifetime"] else ""
                return f"&{lifetime}{'mut ' if inner['is_mutable'] else ''}{self.type(inner['type'])}"
            case "raw_pointer":
                return f"*{'mut' if inner['is_mutable'] else 'const'} {self.type(inner['type'])}"
            case "function_pointer":
                return self.binder(inner) + self.signature(inner)
            case "impl_trait":
                return f"impl {self.bounds(inner)}"
            case "dyn_trait":
                bounds = [{"trait_bound": trait} for trait in inner["traits"]]
                bounds += [{"outlives": inner["lifetime"]}] if inner["lifetime"] else []
                return f"(dyn {self.bounds(bounds)})"
            case "qualified_path":
                trait = f" as {self.path(inner['trait'])}" if inner["trait"] else ""
                name = inner["name"] + self.arguments(inner["args"])
                return f"<{self.type(inner['self_type'])}{trait}>::{name}"
        raise NotImplementedError(kind)


def main():
    if len(sys.argv) < 2 or sys.argv[2:] not in ([], ["--list"]):
        sys.exit(__doc__)
    commit = sys.argv[1]
    target = Path(os.environ.get("CARGO_TARGET_DIR", "target/ci/api")).resolve()
    if subprocess.run(["git", "cat-file", "-e", f"{commit}^{{commit}}"], check=False).returncode:
        sys.exit(f"error: this clone lacks the release {commit}; try `git fetch --unshallow`")
    released = Api(document_commit(commit, target))
    today = Api(document(Path.cwd(), target), released)
    if sys.argv[2:]:
        print(*sorted(today.lines | {line for line, _ in today.closed}), sep="\n")
        return

    old_changelog = run("git", "show", f"{commit}:CHANGELOG.md").decode()
    named = changelog.named_since(old_changelog, Path("CHANGELOG.md").read_text())
    gone = {path for path, _ in released.paths.keys() - today.paths.keys()}
    manual = run("git", "grep", "-h", "", commit, "--", "README.md", "docs/*.md").decode()
    changed = {line for line in released.lines - today.lines if not changelog.is_unreleased(manual, line)}
    faults = [
        f"gone or changed, and the changelog's upgrade steps do not name `{changelog.item_of(line)}`: {line}"
        for line in sorted(changed)
        if not changelog.explains(named, gone, line)
    ]
    faults += sorted(
        f"new: {line}"
        for line, trait in today.closed - released.closed
        if trait is None or (trait, "trait") in released.paths
    )
    if faults:
        hint = f"`python3 .ci/api.py {commit[:12]} --list` prints today's API"
        sys.exit("\n".join([*faults, f"error: this can break released programs; {hint}"]))
    print(f"of the released API's {len(released.lines)} lines, {len(changed)} have an upgrade step, and the rest hold")


if __name__ == "__main__":
    main()
