"""Prints generated schemas and bodies, each with the verdict of a plain model of refuse_unknown.

Usage: schema_model.py SEED COUNT

The `jsonschema` package says what is valid. The model follows docs/validation.md, by plain
recursion and with no regard for cost.
"""

import json
import random
import re
import sys
from typing import Any, NamedTuple
from urllib.parse import urlencode

import jsonschema
from referencing import Registry
from referencing.jsonschema import lookup_recursive_ref, specification_with

DRAFTS = {
    4: "http://json-schema.org/draft-04/schema#",
    6: "http://json-schema.org/draft-06/schema#",
    7: "http://json-schema.org/draft-07/schema#",
    2019: "https://json-schema.org/draft/2019-09/schema",
    2020: "https://json-schema.org/draft/2020-12/schema",
}
JUDGES = {
    4: jsonschema.Draft4Validator,
    6: jsonschema.Draft6Validator,
    7: jsonschema.Draft7Validator,
    # The package's own for 2019-09 takes the keywords in `additionalProperties` for field names.
    2019: jsonschema.validators.extend(
        jsonschema.Draft201909Validator,
        {
            "unevaluatedProperties": jsonschema.Draft202012Validator.VALIDATORS[
                "unevaluatedProperties"
            ]
        },
    ),
    2020: jsonschema.Draft202012Validator,
}
NAMES = ["a", "b", "c", "x1"]
ROOT = "https://schemas.example/root"
BODIES = 12


class Generator:
    """Makes one schema in one draft."""

    def __init__(self, rng, draft):
        self.rng = rng
        self.draft = draft
        self.defs = "$defs" if draft >= 2019 else "definitions"
        self.id = "id" if draft == 4 else "$id"
        self.references = []

        self.keywords = ["properties"] * 5 + [
            "patternProperties",
            "additionalProperties",
            "required",
            "$ref",
            "$ref",
        ]
        self.keywords += [
            "allOf",
            "anyOf",
            "oneOf",
            "not",
            "dependent",
            "items",
            "tuple",
        ]
        if draft >= 7:
            self.keywords += ["if", "if"]
        if draft >= 2019:
            self.keywords += ["unevaluatedProperties"]
        if draft == 2019:
            self.keywords += [rng.choice(["contains", "unevaluatedItems"])]
        elif draft == 2020:
            self.keywords += ["contains", "unevaluatedItems"]
        elif draft >= 6:
            self.keywords += ["contains"]

    def document(self):
        # Each definition refers only to earlier ones, so recursion always moves into the body.
        # An outer dynamic anchor can take the place of the one in `resource`.
        resource = {self.id: "resource", **self.schema(2), **self.dynamic_anchor()}
        self.references.append("resource")

        anchor = {"$anchor": "named"} if self.draft >= 2019 else {self.id: "#named"}
        named = {**anchor, "allOf": [self.schema(1)]}
        self.references.append("#named")

        plain = self.schema(2)
        self.references.append(f"#/{self.defs}/plain")

        definitions = {"resource": resource, "named": named, "plain": plain}
        root = self.schema(3)
        if "$ref" in root and self.draft <= 7:
            # Beside `$ref`, the id and the definitions would be ignored.
            root = {"allOf": [root]}
        return {self.id: ROOT, **root, **self.dynamic_anchor(), self.defs: definitions}

    def dynamic_anchor(self):
        if self.draft == 2019 and self.rng.random() < 0.7:
            return {"$recursiveAnchor": True}
        if self.draft == 2020:
            return {
                self.rng.choice(["$dynamicAnchor", "$dynamicAnchor", "$anchor"]): "node"
            }
        return {}

    def schema(self, depth):
        schema = {}
        for keyword in self.rng.sample(self.keywords, self.rng.randint(1, 3)):
            schema.update(self.keyword(keyword, depth - 1))
        return schema

    def subschema(self, depth):
        if depth > 0 and self.rng.random() < 0.7:
            return self.schema(depth)

        name = self.rng.choice(NAMES)
        leaves = [
            {},
            {},
            {"type": "object"},
            {"type": "string"},
            {"enum": [1, "s"]},
            {"required": [name]},
        ]
        leaves += [{"properties": {name: {}}}] * 3 + [
            {"properties": {name: {"type": "integer"}}}
        ]
        if self.draft >= 6:
            leaves += [True, False, {"propertyNames": {"maxLength": 1}}]
        return self.rng.choice(leaves)

    def member(self, depth):
        """The schema of a field or an item, which may recurse."""
        if self.rng.random() > 0.2:
            return self.subschema(depth)
        dynamic = {2019: {"$recursiveRef": "#"}, 2020: {"$dynamicRef": "#node"}}
        return self.rng.choice([{"$ref": "#"}, dynamic.get(self.draft, {"$ref": ROOT})])

    def keyword(self, keyword, depth):
        rng = self.rng
        match keyword:
            case "properties":
                return {
                    keyword: {
                        name: self.member(depth)
                        for name in rng.sample(NAMES, rng.randint(0, 3))
                    }
                }
            case "patternProperties":
                return {keyword: {rng.choice(["^x", "[ab]"]): self.member(depth)}}
            case "required":
                return {keyword: [rng.choice(NAMES)]}
            case "$ref" if self.references:
                return {keyword: rng.choice(self.references)}
            case "$ref":
                return self.keyword("properties", depth)
            case "allOf" | "anyOf" | "oneOf":
                return {
                    keyword: [self.subschema(depth) for _ in range(rng.randint(1, 3))]
                }
            case "not":
                return {
                    keyword: {
                        "required": [rng.choice(NAMES)],
                        "allOf": [self.subschema(depth)],
                    }
                }
            case "if":
                keys = ["if", *rng.sample(["then", "else"], rng.randint(1, 2))]
                return {key: self.subschema(depth) for key in keys}
            case "dependent":
                key = "dependentSchemas" if self.draft >= 2019 else "dependencies"
                return {key: {rng.choice(NAMES): self.subschema(depth)}}
            case "items":
                # Before 2020-12, the package cannot take a boolean here beside its neighbours.
                schema = self.member(depth)
                return {
                    keyword: {"allOf": [schema]} if isinstance(schema, bool) else schema
                }
            case "tuple":
                first, rest = (
                    ("prefixItems", "items")
                    if self.draft == 2020
                    else ("items", "additionalItems")
                )
                schema = {first: [self.member(depth) for _ in range(rng.randint(1, 2))]}
                if rng.random() < 0.5:
                    schema[rest] = self.member(depth)
                return schema
            case _:
                return {keyword: self.member(depth)}


def generate_body(rng, depth):
    roll = rng.random()
    if depth == 0 or (depth < 3 and roll > 0.7):
        return rng.choice([1, "s", "s", None])
    if roll < 0.2:
        return [generate_body(rng, depth - 1) for _ in range(rng.randint(0, 3))]
    return {
        name: generate_body(rng, depth - 1)
        for name in rng.sample(NAMES, rng.randint(0, 3))
    }


class At(NamedTuple):
    """A subschema, and the resolver of its references."""

    schema: Any
    resolver: Any

    def __call__(self, child):
        return At(child, self.resolver)


class Model:
    def __init__(self, draft, schema):
        self.draft = draft
        self.judge = JUDGES[draft](schema)
        resource = specification_with(DRAFTS[draft]).create_resource(schema)
        self.root = At(
            schema, Registry().with_resource(ROOT, resource).crawl().resolver(ROOT)
        )

    def passes(self, at, value):
        return (
            next(self.judge.descend(value, at.schema, resolver=at.resolver), None)
            is None
        )

    def in_place(self, at, value, every_branch=False):
        """Yields a subschema and all that it applies to the same value."""
        schema = at.schema
        if isinstance(schema, bool):
            return

        targets = [
            at.resolver.lookup(schema[key])
            for key in ["$ref", "$dynamicRef"]
            if key in schema
        ]
        if "$recursiveRef" in schema:
            targets.append(lookup_recursive_ref(at.resolver))
        inner = [At(target.contents, target.resolver) for target in targets]

        if self.draft >= 2019 or "$ref" not in schema:
            yield at
            inner += map(at, schema.get("allOf", []))
            for branch in map(at, schema.get("anyOf", []) + schema.get("oneOf", [])):
                if every_branch or self.passes(branch, value):
                    inner.append(branch)
            if "if" in schema:
                keys = (
                    ["if", "then"] if self.passes(at(schema["if"]), value) else ["else"]
                )
                if every_branch:
                    keys = ["if", "then", "else"]
                inner += [at(schema[key]) for key in keys if key in schema]
            for name, dependent in schema.get(
                "dependencies", schema.get("dependentSchemas", {})
            ).items():
                if every_branch or (isinstance(value, dict) and name in value):
                    inner.append(at(dependent))

        for one in inner:
            yield from self.in_place(one, value, every_branch)

    def direct(self, at, value, step):
        """What a subschema gives a field or an item, `unevaluated*` aside."""
        schema = at.schema
        if isinstance(value, dict):
            found = [
                sub
                for name, sub in schema.get("properties", {}).items()
                if name == step
            ]
            found += [
                sub
                for pattern, sub in schema.get("patternProperties", {}).items()
                if re.search(pattern, step)
            ]
            if not found and "additionalProperties" in schema:
                found = [schema["additionalProperties"]]
            return [at(sub) for sub in found]

        is_tuple = isinstance(schema.get("items"), list)
        first, rest = (
            ("items", "additionalItems") if is_tuple else ("prefixItems", "items")
        )
        found = schema.get(first, [])[step : step + 1]
        if not found and rest in schema:
            found = [schema[rest]]
        if "contains" in schema and self.passes(at(schema["contains"]), value[step]):
            found.append(schema["contains"])
        return [at(sub) for sub in found]

    def member(self, at, value, step):
        keyword = (
            "unevaluatedProperties" if isinstance(value, dict) else "unevaluatedItems"
        )
        found = self.direct(at, value, step)
        if found or keyword not in at.schema:
            return found

        _, *beneath = self.in_place(at, value)
        if any(self.member(inner, value, step) for inner in beneath):
            return []
        return [at(at.schema[keyword])]

    def unknown(self, schemas, value, path=()):
        """Yields the names of the unknown fields of a valid value."""
        if not isinstance(value, dict | list):
            return
        applying = [one for at in schemas for one in self.in_place(at, value)]
        possible = [
            one.schema
            for at in schemas
            for one in self.in_place(at, value, every_branch=True)
        ]
        closed = isinstance(value, dict) and any(
            "properties" in one or "patternProperties" in one for one in possible
        )

        for step in value if isinstance(value, dict) else range(len(value)):
            own = [one for at in applying for one in self.member(at, value, step)]
            required = any(step in at.schema.get("required", []) for at in applying)
            if closed and not own and not required:
                yield ".".join(map(str, (*path, step)))
            yield from self.unknown(own, value[step], (*path, step))

    def sample(self, body):
        valid = self.passes(self.root, body)
        is_text = (
            isinstance(body, dict)
            and body
            and all(value == "s" for value in body.values())
        )
        return {
            "body": body,
            "form": urlencode(body) if is_text else None,
            "valid": valid,
            "unknown": sorted(self.unknown([self.root], body)) if valid else [],
        }


def generate_case(rng, draft):
    schema = Generator(rng, draft).document()
    bodies = [generate_body(rng, 3) for _ in range(BODIES - 1)]
    bodies.append(dict.fromkeys(rng.sample(NAMES, rng.randint(1, 3)), "s"))

    model = Model(draft, schema)
    return {
        "schema": {"$schema": DRAFTS[draft], **schema},
        "samples": [model.sample(body) for body in bodies],
    }


def main():
    seed, count = map(int, sys.argv[1:])
    rng = random.Random(seed)
    drafts = list(DRAFTS)
    json.dump(
        [generate_case(rng, drafts[index % len(drafts)]) for index in range(count)],
        sys.stdout,
    )


if __name__ == "__main__":
    main()
